"""Compiles an ONNX model to integer-only code in which every requantization is a shift.

`hptq_tvm.api` is the way in. docs/python-api.md lists what is public; all else may change.
"""

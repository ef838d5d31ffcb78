"""Models that are quantized already, or that come from another format by way of ONNX.

Such a model is compiled from its *twin*: the same function in float, with no rounding.
"""

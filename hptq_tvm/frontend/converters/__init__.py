"""A converter for each ONNX operator that hptq compiles."""

from . import arithmetic, convolution, dense, functions, movement, pools, reductions, resize

__all__ = ["CONVERTERS"]

CONVERTERS = {
    **arithmetic.CONVERTERS,
    **convolution.CONVERTERS,
    **dense.CONVERTERS,
    **functions.CONVERTERS,
    **movement.CONVERTERS,
    **pools.CONVERTERS,
    **reductions.CONVERTERS,
    **resize.CONVERTERS,
}

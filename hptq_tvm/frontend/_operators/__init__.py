"""A converter for each ONNX operator that hptq compiles."""

from . import _arithmetic, _convolution, _dense, _functions, _movement, _pools, _reductions, _resize

__all__ = ["CONVERTERS"]

CONVERTERS = {
    **_arithmetic.CONVERTERS,
    **_convolution.CONVERTERS,
    **_dense.CONVERTERS,
    **_functions.CONVERTERS,
    **_movement.CONVERTERS,
    **_pools.CONVERTERS,
    **_reductions.CONVERTERS,
    **_resize.CONVERTERS,
}

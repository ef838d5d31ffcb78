"""Small graphs, and the checks that hptq uses on itself, for the tests of plugins."""

from .builder import Builder, random_samples, small_network
from .checks import assert_equals_reference, assert_keeps_float_function, hard_samples
from .float_reference import float_outputs, float_trace
from .quantize import integer, quantized

__all__ = [
    "Builder",
    "assert_equals_reference",
    "assert_keeps_float_function",
    "float_outputs",
    "float_trace",
    "hard_samples",
    "integer",
    "quantized",
    "random_samples",
    "small_network",
]

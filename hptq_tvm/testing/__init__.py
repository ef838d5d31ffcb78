"""Small graphs, and the checks that hptq uses on itself, for the tests of plugins."""

from .builder import Builder, random_samples, small_network
from .checks import (
    assert_equals_reference,
    assert_keeps_float_function,
    assert_pass_gives,
    float_outputs,
    float_trace,
    hard_samples,
)
from .conformance import assert_conforms
from .quantize import integer, quantized

__all__ = [
    "Builder", "assert_conforms", "assert_equals_reference", "assert_keeps_float_function",
    "assert_pass_gives", "float_outputs", "float_trace", "hard_samples", "integer", "quantized",
    "random_samples", "small_network",
]  # fmt: skip

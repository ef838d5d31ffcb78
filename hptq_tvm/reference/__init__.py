"""The integer operators in numpy. Generated code must equal them bit for bit."""

from ._interpreter import dequantize_outputs, quantize_inputs, run, trace
from ._operators import run_node

__all__ = ["dequantize_outputs", "quantize_inputs", "run", "run_node", "trace"]

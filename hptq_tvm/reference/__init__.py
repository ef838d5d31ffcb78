"""The integer operators in numpy. Generated code must equal them bit for bit."""

from .interpreter import dequantize_outputs, quantize_inputs, run, trace
from .operators import run_node

__all__ = ["dequantize_outputs", "quantize_inputs", "run", "run_node", "trace"]

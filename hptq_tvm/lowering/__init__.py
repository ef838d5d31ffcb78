"""From the quantized graph to integer operators whose bounds are proved."""

from .accumulator import fit_accumulator, left_shift, weight_exponent
from .graph import lower

__all__ = ["fit_accumulator", "left_shift"]

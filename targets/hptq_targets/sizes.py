"""The arithmetic of sizes and offsets, which all kernel sets share."""

from itertools import accumulate

import numpy as np


def bytes_of(dtype: str) -> int:
    return np.dtype(dtype).itemsize


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def round_up(a: int, multiple: int) -> int:
    return ceil_div(a, multiple) * multiple


def lay_out(*sizes: int) -> list[int]:
    """Put areas end to end, each aligned to a word. Return their offsets, and then the total."""
    return list(accumulate((round_up(size, 4) for size in sizes), initial=0))

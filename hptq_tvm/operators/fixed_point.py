"""Integer arithmetic that is written once, for the reference and for kernels alike.

A formula takes the functions that it calls as `ops`: the module `tir` in a kernel, or `NUMPY`.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..backend.tir import Value
from ..ir import Array

#: A mantissa has this many bits, so that its reciprocal times a 16-bit code fits 32 bits.
MANTISSA_BITS = 15


def _bit_length(x: Array) -> Array:
    """A conversion to float would round a long number up, to one bit more."""
    high = x >> 31
    return np.where(high, 31 + np.frexp(high)[1], np.frexp(x)[1]).astype(np.int64)


NUMPY = SimpleNamespace(
    bit_length=_bit_length,
    cast=lambda x, _dtype: x,
    clamp=np.clip,
    const=lambda x, _dtype: x,
    divide=np.floor_divide,
    let=lambda _name, x: x,
    maximum=np.maximum,
    minimum=np.minimum,
)


def reciprocal(ops: Any, mantissa: Value) -> Value:
    """About `2**29 / mantissa`, but below 2**15, for a mantissa from 2**14 to 2**15."""
    return ops.let("reciprocal", ops.divide(2**29 - 1, mantissa))


def rounded_off(x: Value, bits: int) -> Value:
    """Shift right, with halves rounded up."""
    return (x + (1 << bits >> 1)) >> bits if bits else x

"""Integer arithmetic that is written once, for the reference and for kernels alike.

A formula takes the functions that it calls as `ops`: the module `tir` in a kernel, or `NUMPY`.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..backend.tir import Value
from ..ir import Array, Table

#: A mantissa has this many bits, so that its reciprocal times a 16-bit code fits 32 bits.
MANTISSA_BITS = 15
#: Roots of 2**28 to 2**30 in 48 segments, whose chords err by 6e-5.
ROOTS = Table(
    values=np.ceil(np.sqrt(np.arange(16, 65) * 2.0**24)).astype(np.int32), fraction_bits=10
)
#: A root, and the reciprocal of one, err by less than this share.
ROOT_SLACK = 2.0**-10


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


def root(ops: Any, squares: Value, look_up: Callable[[Value], Value]) -> tuple[Value, Value]:
    """The root of a positive int64 below 2**62, as a mantissa and its bits before the point.

    `look_up` reads `ROOTS`.
    """
    squares = ops.let("squares", squares)
    bits = ops.let("bits", (ops.bit_length(squares) + 1) >> 1)
    top = ops.cast((squares << ops.cast(62 - 2 * bits, "int64")) >> 46, "int32")
    return ops.let("root", look_up(top - 2**14)), bits


def reciprocal(ops: Any, mantissa: Value) -> Value:
    """About `2**29 / mantissa`, but below 2**15, for a mantissa from 2**14 to 2**15."""
    return ops.let("reciprocal", ops.divide(2**29 - 1, mantissa))


def rounded_off(x: Value, bits: int) -> Value:
    """Shift right, with halves rounded up."""
    return (x + (1 << bits >> 1)) >> bits if bits else x

"""Expressions. Where all arguments are Python ints, so is the result."""

from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from numbers import Integral
from typing import Any

import numpy as np

from .lazy import tirx
from .tracing import is_c

#: A TVM expression, or a Python number.
Value = Any


def expression(value: Value) -> Any:
    """A TVM expression for a number, a comparison or a pointer."""
    if isinstance(value, bool | np.bool_):
        return tirx.const(bool(value), "bool")
    if isinstance(value, Integral):
        return const(int(value), "int32")
    if isinstance(value, float):
        return tirx.const(value, "float32")
    if hasattr(value, "asobject"):  # `==` and `!=` put off their meaning
        return value.asobject()
    return getattr(value, "address", value)


def dtype_of(value: Value) -> str:
    return str(expression(value).ty.dtype)


def split_type(dtype: str) -> tuple[str, int]:
    """The element type and the lanes."""
    element, _, lanes = dtype.partition("x")
    return element, int(lanes or 1)


def vector_type(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"{element}x{lanes}"


def size_of(dtype: str) -> int:
    element, lanes = split_type(dtype)
    return np.dtype(element).itemsize * lanes


def lanes_of(value: Value) -> int:
    return split_type(dtype_of(value))[1]


@lru_cache(maxsize=4096)  # a shuffle needs one for every lane
def const(value: int, dtype: str = "int32") -> Value:
    """A literal of any type, wrapped to its bits; a vector type has it in every lane."""
    element, lanes = split_type(dtype)
    if element.startswith("float"):
        return broadcast(tirx.const(float(value), element), lanes)
    limits = np.iinfo(element)
    wrapped = (int(value) - limits.min) % (1 << limits.bits) + limits.min
    return broadcast(tirx.const(wrapped, element), lanes)


def broadcast(value: Value, lanes: int) -> Value:
    return value if lanes == 1 else tirx.Broadcast(expression(value), lanes)


def cast(value: Value, dtype: str) -> Value:
    """Widen or truncate each lane. An element type keeps the value's lanes."""
    if isinstance(value, Integral):
        return const(int(value), dtype)
    element, lanes = split_type(dtype)
    if lanes > 1 and lanes_of(value) == 1:
        return broadcast(cast(value, element), lanes)
    wanted = vector_type(element, lanes_of(value))
    return value if dtype_of(value) == wanted else tirx.Cast(wanted, expression(value))


def reinterpret(value: Value, dtype: str) -> Value:
    """The same bits as another type of the same size."""
    return value if dtype_of(value) == dtype else tirx.reinterpret(dtype, expression(value))


def _alike(a: Value, b: Value) -> tuple[Any, Any]:
    """Give an int the type of the other value."""
    if isinstance(a, Integral) and not isinstance(b, Integral):
        return const(int(a), dtype_of(b)), b
    if isinstance(b, Integral) and not isinstance(a, Integral):
        return a, const(int(b), dtype_of(a))
    return expression(a), expression(b)


def minimum(a: Value, b: Value) -> Value:
    if isinstance(a, Integral) and isinstance(b, Integral):
        return min(int(a), int(b))
    return tirx.min(*_alike(a, b))


def maximum(a: Value, b: Value) -> Value:
    if isinstance(a, Integral) and isinstance(b, Integral):
        return max(int(a), int(b))
    return tirx.max(*_alike(a, b))


def clamp(value: Value, low: Value, high: Value) -> Value:
    return minimum(maximum(value, low), high)


def divide(a: Value, b: Value) -> Value:
    """`a // b` where neither is negative, which is cheaper."""
    if isinstance(a, Integral) and isinstance(b, Integral):
        return int(a) // int(b)
    return tirx.truncdiv(*_alike(a, b))


def bit_length(value: Value) -> Value:
    """The bits of a positive int32, or of an int64 below 2**62, as an int32."""
    dtype = dtype_of(value)
    if is_c():
        return call("int32", f"hptq_bits_{dtype}", value)
    bits = 8 * size_of(split_type(dtype)[0])
    return bits - cast(intrinsic(dtype, "llvm.ctlz", value, False), "int32")


def select(condition: Value, yes: Value, no: Value) -> Value:
    """Choose between two values or two pointers. Both may be evaluated."""
    if isinstance(condition, bool | np.bool_):
        return yes if condition else no
    if hasattr(yes, "address"):
        addresses = (tirx.reinterpret("uint64", pointer.address) for pointer in (yes, no))
        return yes.at(tirx.Select(expression(condition), *addresses), "chosen")
    return tirx.Select(expression(condition), *_alike(yes, no))


def all_of(*conditions: Value) -> Value:
    if any(isinstance(c, bool | np.bool_) and not c for c in conditions):
        return False
    open_ones = [expression(c) for c in conditions if not isinstance(c, bool | np.bool_)]
    return reduce(tirx.And, open_ones) if open_ones else True


def any_of(*conditions: Value) -> Value:
    if any(isinstance(c, bool | np.bool_) and c for c in conditions):
        return True
    open_ones = [expression(c) for c in conditions if not isinstance(c, bool | np.bool_)]
    return reduce(tirx.Or, open_ones) if open_ones else False


def call(dtype: str, name: str, *arguments: Value) -> Value:
    """Call a C function or macro, such as one of the kernel's prelude. Use `do` for a `"void"`.

    A register's value prints as its variable, so a macro may assign to it; so does a cursor.
    """
    return tirx.call_extern(dtype, name, *map(expression, arguments))


def intrinsic(dtype: str, name: str, *arguments: Value) -> Value:
    """Call an LLVM intrinsic, such as `llvm.aarch64.neon.sdot`."""
    return tirx.call_llvm_intrin(dtype, name, *map(expression, arguments))


def shuffle(vectors: Sequence[Value], indices: Iterable[int]) -> Value:
    """Pick lanes from the vectors, laid end to end. One index gives a scalar. LLVM only."""
    return tirx.Shuffle(list(map(expression, vectors)), [const(index) for index in indices])


def concatenate(vectors: Sequence[Value]) -> Value:
    """LLVM only."""
    if len(vectors) == 1:
        return vectors[0]
    return shuffle(vectors, range(sum(map(lanes_of, vectors))))


def vector(values: Sequence[Value], element: str = "int32") -> Value:
    """A vector of these scalars. LLVM only."""
    return concatenate([cast(value, element) for value in values])

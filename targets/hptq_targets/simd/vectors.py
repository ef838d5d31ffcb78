"""Vectors of any length. LLVM cuts them into registers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import bytes_of

#: The types of the low byte and of the high byte of a 16-bit code.
PLANE_TYPES = ("uint8", "int8")


def element_of(vector: Value) -> str:
    return tir.dtype_of(vector).partition("x")[0]


def type_of(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"{element}x{lanes}"


def load(pointer: Pointer, index: Value, lanes: int) -> Value:
    return tir.let("loaded", pointer.load(index, type_of(pointer.dtype, lanes)))


def part(vector: Value, start: int, lanes: int) -> Value:
    if lanes == tir.lanes_of(vector):
        return vector
    return tir.shuffle([vector], range(start, start + lanes))


def split(vector: Value, lanes: int) -> list[Value]:
    vector = tir.let("whole", vector)
    return [part(vector, start, lanes) for start in range(0, tir.lanes_of(vector), lanes)]


def load_parts(
    pointer: Pointer, index: Value, count: int, lanes: int, dtype: str, aligned: bool = False
) -> list[Value]:
    """`count` consecutive vectors, widened to `dtype`.

    NEON widens eight bytes at a time, and LLVM finds that only if the loads have that size.
    ARMv7 also needs to be told where they are `aligned`.
    """
    parts = []
    piece = lanes if pointer.dtype == "int32" else max(lanes, 8)
    for start in range(0, count * lanes, piece):
        length = min(piece, count * lanes - start)
        if aligned and bytes_of(pointer.dtype) * length == 8 and count % 2 == 0:
            whole = view((pointer + index + start).view("int64")[0], pointer.dtype)
        else:
            whole = load(pointer, index + start, length)
        parts += [tir.let("part", own) for own in split(tir.cast(whole, dtype), lanes)]
    return parts


def view(vector: Value, element: str) -> Value:
    """The same bits, as lanes of another type."""
    size = tir.lanes_of(vector) * bytes_of(element_of(vector))
    return tir.reinterpret(vector, type_of(element, size // bytes_of(element)))


def wrapping_sum(a: Value, b: Value) -> Value:
    """Of int32 lanes, modulo 2**32. LLVM takes it that a signed sum never overflows."""
    return view(view(a, "uint32") + view(b, "uint32"), "int32")


def shifted(vector: Value, left: int) -> Value:
    """Shift left, or right where `left` is negative."""
    count = tir.const(abs(left), tir.dtype_of(vector))
    return vector << count if left >= 0 else vector >> count


def convert(vector: Value, dtype: str, plane: int | None = None) -> Value:
    """Convert codes, or one byte of each, to the type that an instruction takes.

    See `code_offset`.
    """
    if plane is not None:
        vector = tir.cast(shifted(vector, -8 * plane), PLANE_TYPES[plane])
    if code_offset(element_of(vector), dtype):
        return view(vector ^ tir.const(0x80, tir.dtype_of(vector)), dtype)
    return tir.cast(vector, dtype)


def code_offset(source: str, dtype: str) -> int:
    """What `convert` adds to each code: a change of signedness flips the sign bit."""
    return {("int8", "uint8"): 128, ("uint8", "int8"): -128}.get((source, dtype), 0)


def zip_lanes(vectors: Sequence[Value]) -> Value:
    """Lane 0 of each vector, then lane 1 of each, and so on."""
    if len(vectors) == 1:
        return vectors[0]
    lanes = tir.lanes_of(vectors[0])
    return tir.shuffle(vectors, np.arange(len(vectors) * lanes).reshape(-1, lanes).T.ravel())


@contextmanager
def cover(start: Value, stop: Value, width: int, name: str = "at") -> Iterator[Value]:
    """Loop over pieces that cover a range of at least `width`. The last one steps back to fit.

    So there is no second copy of the body for a tail. The body must be safe to repeat.
    """
    with tir.loop(start, stop, width, name=name) as at:
        exact = isinstance(stop - start, int) and (stop - start) % width == 0
        yield at if exact else tir.let(name, tir.minimum(at, stop - width))


def copy_converted(
    destination: Pointer, source: Pointer, count: int, width: int, plane: int | None = None
) -> None:
    """Copy `count` codes, `width` at a time, into the destination's type."""
    width = min(width, count)
    with cover(0, count, width) as at:
        destination.store(at, convert(load(source, at, width), destination.dtype, plane))


def on_stack(vectors: Sequence[Value]) -> Pointer:
    lanes = tir.lanes_of(vectors[0])
    array = tir.array("spilled", element_of(vectors[0]), len(vectors) * lanes)
    for number, vector in enumerate(vectors):
        array.store(number * lanes, vector)
    return array

"""Pointers, and the variables of a kernel."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from .lazy import tirx, tvm_ir
from .statements import DIFFERS, MOVE, block, do, emit, sequence, while_
from .tracing import current
from .values import (
    Value,
    call,
    cast,
    const,
    dtype_of,
    expression,
    intrinsic,
    lanes_of,
    reinterpret,
    size_of,
    split_type,
    vector_type,
)

# A buffer's length plays no part in code generation.
_UNBOUNDED = 2**31 - 1


def new_buffer(name: str, dtype: str, length: Value = _UNBOUNDED, scope: str = "global") -> Any:
    alignment = size_of(dtype) if scope == "global" else -1
    return tirx.decl_buffer(
        (length,), dtype, name, scope=scope, data_alignment=alignment, layout=None
    )


def _plus(a: Value, b: Value) -> Value:
    return (int(a) if isinstance(a, Integral) else a) + (int(b) if isinstance(b, Integral) else b)


def declare(name: str, dtype: str, address: Any) -> Pointer:
    """A named pointer to the elements at an address."""
    buffer, wanted = new_buffer(name, dtype), tvm_ir.PointerType(tvm_ir.PrimType(dtype), "global")
    if address.ty != wanted:
        address = tirx.reinterpret(wanted, address)
    emit(tirx.DeclBuffer(buffer, data=address))
    return Pointer(buffer, dtype)


class Pointer:
    """Elements of one type in memory. `p + n`, `p[i]` and `p[i] = v` count elements, as in C."""

    def __init__(self, buffer: Any, dtype: str, offset: Value = 0) -> None:
        self._buffer, self._offset = buffer, offset
        self.dtype = dtype

    def __add__(self, offset: Value) -> Pointer:
        return Pointer(self._buffer, self.dtype, _plus(self._offset, offset))

    def __sub__(self, offset: Value) -> Pointer:
        return self + -offset

    def __getitem__(self, index: Value) -> Value:
        return tirx.BufferLoad(self._buffer, [self._index(index)])

    def __setitem__(self, index: Value, value: Value) -> None:
        """Store one element, truncated to the pointer's type."""
        emit(tirx.BufferStore(self._buffer, cast(value, self.dtype), [self._index(index)]))

    @property
    def address(self) -> Any:
        return tirx.address_of(self[0])

    def at(self, address: Any, name: str) -> Pointer:
        """A pointer of this type to another address."""
        return declare(name, self.dtype, address)

    def view(self, dtype: str, name: str = "view") -> Pointer:
        """The same address, which must be aligned for it, as a pointer to another scalar type."""
        if dtype == self.dtype and current.get().is_packed:
            return Pointer(self._buffer, dtype, let(name, self._offset))
        return declare(name, dtype, self.address)

    def load(self, index: Value, dtype: str, *, aligned: bool = False) -> Value:
        """A scalar or vector of any type, from `index` elements on.

        Say `aligned` if the address is a multiple of a scalar's size: some cores need to know.
        """
        if dtype == self.dtype:
            return self[index]
        if current.get().is_c:
            return call(dtype, _access("load", dtype, aligned), self + index)
        buffer, span = self._span(index, dtype)
        return reinterpret(tirx.BufferLoad(buffer, [span]), dtype)

    def store(self, index: Value, value: Value, *, aligned: bool = False) -> None:
        """Store all the bytes of a scalar or vector of any type, from `index` elements on."""
        dtype = dtype_of(value)
        if dtype == self.dtype:
            self[index] = value
        elif current.get().is_c:
            do(call("void", _access("store", dtype, aligned), self + index, value))
        else:
            buffer, span = self._span(index, dtype)
            as_elements = reinterpret(value, dtype_of(tirx.BufferLoad(buffer, [span])))
            emit(tirx.BufferStore(buffer, as_elements, [span]))

    def widened(self, index: Value, lanes: int = 1) -> Value:
        """Elements as int32. In C, a vector of them is Helium's, of four lanes."""
        if lanes == 1 or not current.get().is_c:
            return cast(self.load(index, vector_type(self.dtype, lanes)), "int32")
        return self._helium_load("", self + index)

    def gathered(self, indices: Value) -> Value:
        """In C for Helium: the elements at four int32 indices, as int32."""
        form = "_gather_offset" if size_of(self.dtype) == 1 else "_gather_shifted_offset"
        return self._helium_load(form, self, reinterpret(indices, "uint32x4"))

    def store_narrowed(self, index: Value, value: Value) -> None:
        """Undo `widened`: each lane is truncated to the pointer's type."""
        if lanes_of(value) == 1 or not current.get().is_c:
            self.store(index, cast(value, self.dtype))
        else:
            size, sign, dtype = self._helium_type
            do(call("void", f"vstr{size}q_{sign}32", self + index, reinterpret(value, dtype)))

    @property
    def _helium_type(self) -> tuple[str, str, str]:
        size, unsigned = "bh.w"[size_of(self.dtype) - 1], self.dtype.startswith("u")
        return (size, "u", "uint32x4") if unsigned else (size, "s", "int32x4")

    def _helium_load(self, form: str, *arguments: Any) -> Value:
        size, sign, dtype = self._helium_type
        return reinterpret(call(dtype, f"vldr{size}q{form}_{sign}32", *arguments), "int32x4")

    def _index(self, index: Value) -> Any:
        return expression(_plus(self._offset, index))

    def _span(self, index: Value, dtype: str) -> tuple[Any, Any]:
        """A buffer, and the indices of those of its elements that hold a value of this type."""
        buffer, start = self._buffer, self._index(index)
        count, rest = divmod(size_of(dtype), size_of(self.dtype))
        if rest:
            buffer = Pointer(buffer, self.dtype).view("uint8")._buffer
            start, count = start * size_of(self.dtype), size_of(dtype)
        return buffer, start if count == 1 else tirx.Ramp(start, const(1, dtype_of(start)), count)


class WindowPointer(Pointer):
    """Row 0 of a tensor of which memory holds just some rows.

    That row may lie outside the arena, where C allows no pointer. So this stays a sum, of a pointer
    into the arena and a number of bytes, until an index that is known only at run time is added.
    """

    def __init__(self, inside: Pointer, origin: Value, elements: int = 0) -> None:
        self._inside, self._origin, self._elements = inside, origin, elements
        shift = size_of(inside.dtype).bit_length() - 1
        offset = _plus(origin >> shift if shift else origin, elements)
        super().__init__(inside._buffer, inside.dtype, offset)

    def __add__(self, offset: Value) -> Pointer:
        if isinstance(offset, Integral):
            return WindowPointer(self._inside, self._origin, self._elements + int(offset))
        return super().__add__(offset)

    def view(self, dtype: str, name: str = "view") -> Pointer:
        origin = self._origin + self._elements * size_of(self.dtype)
        return WindowPointer(self._inside.view(dtype, name), origin)


def _access(verb: str, dtype: str, aligned: bool) -> str:
    is_scalar = split_type(dtype)[1] == 1
    unaligned = is_scalar and size_of(dtype) > 1 and not aligned
    return f"hptq_{verb}_{'unaligned_' if unaligned else ''}{dtype}"


class Register:
    """A mutable scalar or vector: read, and assign to, its `value`."""

    def __init__(self, name: str, dtype: str) -> None:
        self._buffer = new_buffer(name, dtype, 1, "local")
        self.dtype = dtype
        emit(tirx.AllocBuffer(self._buffer))

    @property
    def value(self) -> Value:
        return tirx.BufferLoad(self._buffer, [expression(0)])

    @value.setter
    def value(self, value: Value) -> None:
        emit(tirx.BufferStore(self._buffer, cast(value, self.dtype), [expression(0)]))


class Cursor(Pointer):
    """A pointer that moves. In C it is a pointer variable."""

    def __init__(self, name: str, start: Pointer) -> None:
        self._moved = None if current.get().is_c else register(f"{name}_offset", 0)
        offset = self._moved.value if self._moved else 0
        moving = Pointer.view(start, start.dtype, name) + offset  # even in a window, a real pointer
        super().__init__(moving._buffer, start.dtype, moving._offset)

    def advance(self, elements: Value) -> None:
        if isinstance(elements, Integral) and elements == 0:
            return
        if self._moved:
            self._moved.value = _plus(self._moved.value, elements)
        else:
            do(call("void", MOVE, self, self + elements))


def register(name: str, initial: Value, dtype: str | None = None) -> Register:
    """A new variable, of the type of its initial value unless one is given."""
    variable = Register(name, dtype or dtype_of(initial))
    variable.value = initial
    return variable


def cursor(name: str, start: Pointer) -> Cursor:
    return Cursor(name, start)


def let(name: str, value: Value) -> Any:
    """Evaluate a value or a pointer here, once. An int stays an int."""
    if isinstance(value, Pointer):
        return value.view(value.dtype, name)
    if isinstance(value, Integral):
        return int(value)
    variable = tvm_ir.Var(name, dtype_of(value))
    emit(tirx.Bind(variable, expression(value)))
    return variable


def array(name: str, dtype: str, length: int) -> Pointer:
    """A small array of scalars on the stack, with no initial values."""
    buffer = new_buffer(name, dtype, max(length, 2), "local")  # one element would make a register
    emit(tirx.AllocBuffer(buffer))
    return Pointer(buffer, dtype)


@contextmanager
def until(moving: Cursor, end: Pointer) -> Iterator[None]:
    """Repeat the body, which runs at least once, until it has moved the cursor just to `end`."""
    end = let("end", end)
    if not current.get().is_c:
        here, there = (tirx.reinterpret("uint64", p.address) for p in (moving, end))
        with while_(here != there):
            yield
        return
    with block() as body:
        yield
    emit(tirx.While(call("bool", DIFFERS, moving, end), sequence(body)))


def copy(destination: Pointer, source: Pointer, elements: Value) -> None:
    """`memcpy`, counted in the destination's elements."""
    size = elements * size_of(destination.dtype)
    if current.get().is_c:
        do(call("void", "memcpy", destination, source, size))
    else:
        do(intrinsic("void", "llvm.memcpy", destination, source, size, False))


def fill(destination: Pointer, byte: Value, elements: Value) -> None:
    """`memset`, counted in the destination's elements."""
    size = elements * size_of(destination.dtype)
    if current.get().is_c:
        do(call("void", "memset", destination, byte, size))
    else:
        do(intrinsic("void", "llvm.memset", destination, cast(byte, "int8"), size, False))

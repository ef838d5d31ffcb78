"""What a calibration kernel is: a Python function that writes TIR for any shape.

Its positional parameters are the run-time arguments, typed by the aliases below. Its keyword-only
parameters choose a variant when it is built. Arrays are flat, and sizes come as arguments, so no
model and no change of weights ever needs a kernel of its own.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, get_type_hints

from tvm import tirx
from tvm.script.ir_builder import IRBuilder
from tvm.tirx.script import builder as T

Floats = Annotated[Any, "float32"]
Doubles = Annotated[Any, "float64"]
Ints = Annotated[Any, "int32"]
Longs = Annotated[Any, "int64"]
Int = Annotated[Any, None]
Expr = Any
Kernel = Callable[..., None]


def prim_func(name: str, kernel: Kernel, variant: dict[str, Any]) -> tirx.PrimFunc:
    hints = get_type_hints(kernel, include_extras=True)
    parameters = [name for name in inspect.signature(kernel).parameters if name not in variant]
    with IRBuilder() as builder, T.prim_func(s_tir=True):
        T.func_name(name)
        T.func_attr({"tirx.noalias": True})
        kernel(*(_argument(p, hints[p].__metadata__[0]) for p in parameters), **variant)
    return builder.get()


def _argument(name: str, dtype: str | None) -> Expr:
    if dtype is None:
        return T.arg(name, T.int32())
    return T.arg(name, T.buffer((T.int32(),), dtype, align=4))


class Register:
    """A local variable."""

    def __init__(self, value: Expr) -> None:
        self._cell = T.alloc_buffer((1,), str(value.ty), scope="local")
        self.set(value)

    @property
    def value(self) -> Expr:
        return self._cell[0]

    def set(self, value: Expr) -> None:
        store(self._cell, 0, value)


def once(value: Expr) -> Expr:
    """The value as it is here, so that it is neither computed nor loaded again."""
    return Register(value).value


def store(array: Expr, index: Expr, value: Expr) -> None:
    T.buffer_store(array, value, [index])


@contextmanager
def when(condition: Expr) -> Iterator[None]:
    with T.If(condition), T.Then():
        yield


@contextmanager
def chunks(total: Expr, size: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Loop over the start and the length of each part of `total`; the last may be short."""
    with T.serial(tirx.truncdiv(total + size - 1, size)) as number:
        yield number * size, once(tirx.min(total - number * size, size))


def at_least(value: Expr, bound: Expr) -> Expr:
    """The maximum. Unlike TIR's, it keeps a NaN in `value`, which calibration has to report."""
    return tirx.Select(value < bound, bound, value)


def at_most(value: Expr, bound: Expr) -> Expr:
    return tirx.Select(value > bound, bound, value)

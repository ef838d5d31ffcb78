"""Control flow, and the blocks of statements that it nests."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

from .lazy import tirx, tvm_ir
from .tracing import current
from .values import Value, call, cast, dtype_of, expression

#: Calls and loop marks that stand for C syntax which TIR lacks. Only the C printer sees them.
COMMENT, MOVE, DIFFERS, COUNT_DOWN = "hptq.comment", "hptq.move", "hptq.differs", "hptq.count_down"


def emit(statement: Any) -> None:
    current.get().blocks[-1].append(statement)


def sequence(statements: list[Any]) -> Any:
    if len(statements) > 1:
        return tirx.SeqStmt(statements)
    return statements[0] if statements else tirx.Evaluate(expression(0))


@contextmanager
def block() -> Iterator[list[Any]]:
    """Collect the statements that are emitted inside."""
    blocks = current.get().blocks
    blocks.append([])
    try:
        yield blocks[-1]
    finally:
        blocks.pop()


def do(value: Value) -> None:
    """Make a call for its effect."""
    emit(tirx.Evaluate(value))


def comment(text: str) -> None:
    """A comment in generated C."""
    if current.get().is_c:
        do(call("void", COMMENT, text))


@contextmanager
def loop(start: Value, stop: Value = None, step: int = 1, *, name: str = "i") -> Iterator[Value]:
    """Like `range`, with a positive step. A loop that is known to run once yields an int."""
    if stop is None:
        start, stop = 0, start
    known = isinstance(start, Integral) and isinstance(stop, Integral)
    if known and start < stop <= start + step:
        yield int(start)
        return
    index = tvm_ir.Var(name, dtype_of(stop) if dtype_of(stop) == "int64" else "int32")
    with block() as body:
        yield index
    if known and stop <= start:
        return
    start = cast(start, "int64") if dtype_of(index) == "int64" else expression(start)
    stride = None if step == 1 else expression(step)
    extent = expression(stop) - start
    emit(tirx.For(index, start, extent, tirx.ForKind.SERIAL, sequence(body), step=stride))


@contextmanager
def repeat(count: Value) -> Iterator[None]:
    """A loop with no index, which counts down. A count that is not an int must be at least 1."""
    if isinstance(count, Integral) and int(count) <= 1:
        with loop(count):
            yield
        return
    with block() as body:
        yield
    marks = {COUNT_DOWN: True} if current.get().is_c else None
    bounds = expression(0), expression(count)
    index = tvm_ir.Var("n", "int32")
    emit(tirx.For(index, *bounds, tirx.ForKind.SERIAL, sequence(body), None, marks))


@contextmanager
def while_(condition: Value) -> Iterator[None]:
    with block() as body:
        yield
    emit(tirx.While(expression(condition), sequence(body)))


@contextmanager
def when(condition: Value) -> Iterator[None]:
    """`if`. A Python bool leaves no test in the code."""
    with block() as body:
        yield
    known = isinstance(condition, bool | np.bool_)
    kept = [] if known and not condition else body
    emit(tirx.IfThenElse(expression(condition), sequence(kept), None))


@contextmanager
def otherwise() -> Iterator[None]:
    """`else`, straight after a `when`."""
    test = current.get().blocks[-1].pop()
    if not isinstance(test, tirx.IfThenElse) or test.else_case is not None:
        raise ValueError("`otherwise` must come straight after a `when`")
    with block() as body:
        yield
    emit(tirx.IfThenElse(test.condition, test.then_case, sequence(body)))

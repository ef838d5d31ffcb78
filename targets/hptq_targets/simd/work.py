"""How a layer's work is numbered, so that threads can share it."""

from dataclasses import dataclass

from hptq_tvm.backend import Operands, tir
from hptq_tvm.backend.tir import Value

from ..sizes import ceil_div

#: Threads share a layer by channels only if it has this many blocks, or some would have no work.
FEWEST_TASKS = 4


@dataclass(frozen=True)
class Work:
    """A layer's pixels or codes, in rows. A call needs `least`, for its last tile to step back.

    Where a row has fewer, a task is `least` items, and the last task takes the rest too.
    """

    rows: int
    per_row: int
    least: int

    @property
    def tasks(self) -> int | None:
        return None if self.per_row >= self.least else self.rows * self.per_row // self.least

    def span(self, operands: Operands) -> tuple[Value, Value]:
        """Return the first item of this call, and the one after its last."""
        if self.tasks is None:
            return operands.begin * self.per_row, operands.end * self.per_row
        last = operands.end == self.tasks
        stop = tir.select(last, self.rows * self.per_row, operands.end * self.least)
        return operands.begin * self.least, tir.let("stop", stop)


def piece_start(number: Value, width: int, length: int) -> Value:
    """Where a piece of a length starts. The last piece steps back, so that it is whole too."""
    return tir.minimum(number * width, length - width)


def stepping_back(operands: Operands, length: int, width: int) -> tuple[Value, Value]:
    """Return the range of this call's pieces, where a task is a whole piece of `width`.

    A last piece that steps back goes with the one that it overlaps, so no two threads write a byte.
    """
    last = operands.end == length // width
    return operands.begin, tir.let("stop", tir.select(last, ceil_div(length, width), operands.end))

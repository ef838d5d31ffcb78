"""How a tensor holds a stack of matrices, so that no head split and no transpose moves anything."""

import math

import numpy as np

from ...backend import tir
from ...backend.tir import Value
from ...export import OnnxWriter
from ...ir import Array, Tensor
from ...ir.record import Record


class Matrices(Record, eq=True):
    """A tensor's elements, in their order, as (batch, row, head, column).

    If it is `flipped`, they are (batch, column, head, row). The stack counts heads within batches.
    """

    rows: int
    columns: int
    heads: int = 1
    flipped: bool = False

    @property
    def sides(self) -> tuple[int, int]:
        """The outer and the inner length."""
        return (self.columns, self.rows) if self.flipped else (self.rows, self.columns)

    def count(self, shape: tuple[int, ...]) -> int:
        """How many matrices a tensor of this shape holds."""
        lengths = self.rows, self.columns, self.heads
        if min(lengths) < 1 or math.prod(shape) % math.prod(lengths):
            raise ValueError("a tensor does not hold whole matrices")
        return math.prod(shape) // (self.rows * self.columns)

    def of(self, x: Array) -> Array:
        """The stack, as (matrix, row, column)."""
        outer, inner = self.sides
        stack = x.reshape(-1, outer, self.heads, inner).swapaxes(1, 2).reshape(-1, outer, inner)
        return stack.mT if self.flipped else stack

    def stored(self, stack: Array) -> Array:
        """Undo `of`. The batches are the rows of the result, and the heads are in its channels."""
        (outer, inner), stack = self.sides, stack.mT if self.flipped else stack
        split = stack.reshape(-1, self.heads, outer, inner).swapaxes(1, 2)
        return split.reshape(-1, outer, self.heads * inner)

    def start(self, number: Value) -> Value:
        """In a kernel, where a matrix begins."""
        outer, inner = self.sides
        batch = tir.divide(number, self.heads) if self.heads > 1 else number
        return number * inner + batch * (self.heads * inner * (outer - 1))

    def offset(self, row: Value, column: Value) -> Value:
        """Of an element, from the start of its matrix."""
        outer, inner = (column, row) if self.flipped else (row, column)
        return outer * (self.heads * self.sides[1]) + inner

    def exported(self, writer: OnnxWriter, x: str) -> str:
        """`of`, in ONNX."""
        outer, inner = self.sides
        order = [0, 2, 3, 1] if self.flipped else [0, 2, 1, 3]
        stack = writer.op("Transpose", writer.flat(x, -1, outer, self.heads, inner), perm=order)
        return writer.op("Reshape", stack, writer.integers([-1, self.rows, self.columns]))

    def export_stored(self, writer: OnnxWriter, stack: str, tensor: Tensor) -> str:
        """`stored`, in ONNX."""
        shape = writer.integers([-1, self.heads, self.rows, self.columns])
        order = [0, 3, 1, 2] if self.flipped else [0, 2, 1, 3]
        split = writer.op("Transpose", writer.op("Reshape", stack, shape), perm=order)
        return writer.unflat(split, tensor.shape)


def product(a: Array, b: Array) -> Array:
    """Of two stacks of integers. float64 holds every 32-bit sum, and is fast in numpy."""
    return (a.astype(np.float64) @ b.astype(np.float64)).astype(np.int64)


def shares_of(bits: int, a: Tensor, b: Tensor) -> tuple[int, int]:
    """How many of `bits` low bits each of two factors drops, so that they are left equally wide."""
    first = min(max((bits + a.grid.bits - b.grid.bits + 1) // 2, 0), bits)
    return first, bits - first


def staged_magnitude(x: Tensor, dropped: int) -> int:
    return -(-x.grid.magnitude >> dropped)

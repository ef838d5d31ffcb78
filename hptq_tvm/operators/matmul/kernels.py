"""The loops round a target's `Multiplier`. A task is one matrix of the stack."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ...backend import Kernel, KernelRequest, Multiplier, Operands, Panel, tir
from ...backend.loops import blocks, load, store, vector_lanes, vectors
from ...backend.tir import Pointer, Value
from ..fixed_point import rounded_off
from .matrices import Matrices

if TYPE_CHECKING:
    from .nodes import IntMatMul

#: Each part of the scratch memory starts on a multiple of this many bytes.
_ALIGNMENT = 16


class StagedProduct:
    """One product's place in the scratch memory, and the steps that fill and empty it."""

    def __init__(
        self, request: KernelRequest, multiplier: Multiplier, right: Matrices, start: int = 0
    ) -> None:
        self._multiplier, self._right, self._lanes = multiplier, right, vector_lanes(request)
        self.panel: Panel = multiplier.panel(right.rows, right.columns)
        panel, rows, self._starts = self.panel, multiplier.rows, [start]
        for size in (2 * panel.size, 2 * rows * panel.depth, 4 * rows * panel.columns):
            self._starts.append(self._starts[-1] + size + -size % _ALIGNMENT)
        #: The byte after its last.
        self.end = self._starts[-1]

    def begin(self, operands: Operands) -> None:
        """Clear the padding, once for all the matrices of a call."""
        places = (operands.scratch + start for start in self._starts)
        names = ("panel", "int16"), ("rows", "int16"), ("sums", "int32")
        self._staged, self._left, self._sums = (
            place.view(dtype, name) for place, (name, dtype) in zip(places, names, strict=False)
        )
        if self.panel.size > self._right.rows * self._right.columns:
            tir.fill(operands.scratch + self._starts[0], 0, self._starts[2] - self._starts[0])

    def stage_right(self, x: Pointer, number: Value, dropped: int) -> None:
        right, group = self._right, self.panel.group
        x = tir.let("matrix", x + right.start(number))
        with tir.loop(right.columns, name="column") as column:
            source = tir.let("source", x + right.offset(0, column))
            target = tir.let("target", self._staged + self.panel.place(0, column))
            for first, count in blocks(right.rows, group, "k"):
                for k in range(count):
                    code = rounded_off(load(source, right.offset(first + k, 0), 1), dropped)
                    target[first * self.panel.width + k] = code

    def left_row(self, slot: Value) -> Pointer:
        return tir.let("row", self._left + slot * self.panel.depth)

    def sums_row(self, slot: Value) -> Pointer:
        return tir.let("sums", self._sums + slot * self.panel.columns)

    def stage_left(self, slot: Value, x: Pointer, left: Matrices, row: Value, dropped: int) -> None:
        """`x` is the start of the matrix."""
        target = self.left_row(slot)
        for k, n in vectors(left.columns, 1 if left.flipped else self._lanes, "k"):
            store(target, k, rounded_off(load(x, left.offset(row, k), n), dropped))

    def multiply(self) -> None:
        self._multiplier.multiply(self._sums, self._left, self._staged, self.panel)

    def write(
        self,
        operands: Operands,
        finish: tir.Finisher,
        slot: Value,
        result: Matrices,
        place: tuple[Value, Value],
    ) -> None:
        """Finish a row of sums. `place` is the number of the matrix and of the row."""
        number, row = place
        sums, start = self.sums_row(slot), result.start(number) + result.offset(row, 0)
        output = tir.let("output", operands.output + start)
        head = number - tir.divide(number, result.heads) * result.heads if result.heads > 1 else 0
        first = tir.let("first", head * result.columns)
        for column, n in vectors(result.columns, self._lanes, "column"):
            store(output, column, finish(operands.constants, load(sums, column, n), first + column))


class RowTiles:
    """A matrix's rows, as many at a time as a multiplier takes. The last is repeated to fill up."""

    def __init__(self, count: int, size: int) -> None:
        self._count, self._size, self._first = count, size, 0

    def __iter__(self) -> Iterator[None]:
        with tir.loop(0, self._count, self._size, name="row") as self._first:
            yield

    def slots(self) -> Iterator[tuple[Value, Value]]:
        """Each place in the current tile, and its row."""
        with tir.loop(self._size, name="slot") as slot:
            row = self._first + slot
            yield slot, tir.let("row", tir.minimum(row, self._count - 1) if self._size > 1 else row)


def matmul_kernel(node: IntMatMul, request: KernelRequest, multiplier: Multiplier) -> Kernel:
    staged, finish = StagedProduct(request, multiplier, node.right), tir.Finisher(node.epilogue)

    def body(operands: Operands) -> None:
        staged.begin(operands)
        with tir.loop(operands.begin, operands.end, name="matrix") as number:
            staged.stage_right(operands.inputs[1], number, node.dropped[1])
            left = tir.let("left", operands.inputs[0] + node.left.start(number))
            for _ in (tiles := RowTiles(node.left.rows, multiplier.rows)):
                for slot, row in tiles.slots():
                    staged.stage_left(slot, left, node.left, row, node.dropped[0])
                staged.multiply()
                for slot, row in tiles.slots():
                    staged.write(operands, finish, slot, node.result, (number, row))

    tasks = node.left.count(request.inputs[0].shape)
    name = f"matmul_{multiplier.name}"
    return Kernel(name, body, finish.constants, staged.end, tasks=tasks, prelude=multiplier.prelude)

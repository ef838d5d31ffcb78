"""The weights of a matrix product as a package stores them, and the inner step that reads them."""

from collections.abc import Sequence

import numpy as np

from hptq_tvm.backend import Operands, tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ..sizes import bytes_of
from .isa import Accumulators, Dot
from .vectors import load, load_parts, shifted, view


class Products:
    """A tile of accumulators in registers."""

    def __init__(self, dot: Dot, start: Accumulators) -> None:
        self._vectors, self._lanes = len(start[0]), tir.lanes_of(start[0][0])
        if dot.planes > 1:
            zeros = [tir.const(0, tir.dtype_of(start[0][0]))] * self._vectors
            start = [row for low in start for row in (low, zeros)]
        self._dot, self._rows = dot, len(start)
        self._totals = [[tir.register("total", v) for v in row] for row in self._arrange(start)]

    def tile(self) -> Accumulators:
        sums = [[tir.let("sum", total.value) for total in row] for row in self._totals]
        rows = self._arrange(sums)[: self._rows]
        if self._dot.planes == 1:
            return rows
        return [
            [low + shifted(high, 8) for low, high in zip(*planes, strict=True)]
            for planes in _in_pairs(rows)
        ]

    def add(self, codes: list[Value], weights: Pointer) -> None:
        """Multiply codes, a vector for each pixel or plane, by weights: (group, channel, code)."""
        weights = tir.let("weights", weights)
        if self._dot.pairs:
            self._add_pairs(codes, weights)
            return
        dot, size = self._dot, self._lanes * self._dot.group
        words = [view(pixel, f"int{8 * dot.group * bytes_of(dot.operand)}") for pixel in codes]
        groups = tir.lanes_of(words[0])
        for group in range(groups):
            at = group * self._vectors * size
            row = load_parts(weights, at, self._vectors, size, dot.weight, aligned=True)
            for totals, pixel in zip(self._totals, words, strict=True):
                word = pixel if groups == 1 else tir.shuffle([pixel], [group])
                x = tir.let("x", view(tir.broadcast(word, self._lanes), dot.operand))
                for total, w in zip(totals, row, strict=True):
                    total.value = dot.step(total.value, x, w)

    def _add_pairs(self, codes: list[Value], weights: Pointer) -> None:
        size = self._dot.group
        groups = tir.lanes_of(codes[0]) // size
        halves = [view(pixel, "int64") for pixel in codes]
        for group in range(groups):
            words = (tir.shuffle(pair, [group, groups + group]) for pair in _in_pairs(halves))
            pairs = [tir.let("pair", view(pair, self._dot.operand)) for pair in words]
            for column in range(2 * self._vectors):
                w = load(weights, (group * 2 * self._vectors + column) * 2 * size, 2 * size)
                for number, x in enumerate(pairs):
                    total = self._totals[2 * number + column % 2][column // 2]
                    total.value = self._dot.step(total.value, x, w)

    def _arrange(self, tile: Accumulators) -> Accumulators:
        """Swap between rows of four channels and the 2 x 2 blocks of a matrix instruction."""
        if not self._dot.pairs:
            return tile
        return [
            [tir.shuffle(both, order) for both in zip(*pair, strict=True)]
            for pair in _in_pairs(tile)
            for order in ((0, 1, 4, 5), (2, 3, 6, 7))
        ]


def _in_pairs(items: Sequence[Value]) -> list[tuple[Value, Value]]:
    """An odd last item is paired with itself."""
    return [(items[i], items[min(i + 1, len(items) - 1)]) for i in range(0, len(items), 2)]


class Weights:
    """Blocks of weights. Those of 4 bits are stored two to a byte, and unpacked block by block."""

    def __init__(self, blocks: Array, bits: int, width: int) -> None:
        self._width, self.scratch = width, 0
        if bits <= 4:
            blocks = np.pad(blocks, ((0, 0), (0, -blocks.shape[1] % (2 * width))))
            self.scratch = blocks.shape[1]
            low, high = blocks.reshape(len(blocks), -1, 2, width).transpose(2, 0, 1, 3)
            blocks = (low & 15 | high << 4).reshape(len(blocks), -1)
        self.block_bytes = blocks.shape[1]
        self.constants = {"weights": blocks.ravel()}

    def stored(self, operands: Operands, block: Value) -> Pointer:
        return operands.constants["weights"] + block * self.block_bytes

    def block(self, operands: Operands, block: Value) -> Pointer:
        stored = tir.let("stored", self.stored(operands, block))
        if not self.scratch:
            return stored
        unpacked = operands.scratch.view("int8", "unpacked")
        with tir.loop(0, self.block_bytes, self._width) as at:
            both = load(stored, at, self._width)
            unpacked.store(2 * at, shifted(shifted(both, 4), -4))
            unpacked.store(2 * at + self._width, shifted(both, -4))
        return unpacked

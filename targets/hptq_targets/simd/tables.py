"""Reads a table for all the vectors of a tile at once."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Table

from .isa import Isa
from .permutes import ConstantPointers, plan_permutes
from .vectors import load, on_stack, view

_UNROLLED = 16  # So many loads in a trip trade code size against the loop's overhead.


def _fetch(entry: Callable[[Value], Value], indices: Sequence[Value], dtype: str) -> list[Value]:
    """Look entries up through arrays on the stack. Plain loads beat most cores' gathers."""
    lanes = tir.lanes_of(indices[0])
    count = len(indices) * lanes
    stored, found = on_stack(indices), tir.array("found", dtype, count)
    step = math.gcd(count, _UNROLLED)
    with tir.loop(0, count, step) as at:
        for lane in range(step):
            found[at + lane] = entry(tir.cast(stored[at + lane], "int32"))
    return [load(found, number * lanes, lanes) for number in range(len(indices))]


class DirectTable:
    """A table without fraction bits. It gives vectors of its own type."""

    def __init__(self, isa: Isa, table: Table, index_type: str) -> None:
        values = table.values >> table.shift
        self._permuted = plan_permutes(isa, values) if index_type == "int16" else None
        self.constants = self._permuted.constants if self._permuted else {"table": values}

    def __call__(self, constants: ConstantPointers, indices: Sequence[Value]) -> list[Value]:
        if self._permuted:
            return self._permuted(constants, indices)
        return _fetch(constants["table"].__getitem__, indices, constants["table"].dtype)


class InterpolatedTable:
    """A table with fraction bits, on int32. One load gets a knot and the rise to the next."""

    def __init__(self, table: Table) -> None:
        self._table = table
        values = table.values.astype(np.int64)
        rises = np.diff(values, append=values[-1])
        knot_bits, bits = (int(np.abs(a).max()).bit_length() + 1 for a in (values, rises))
        #: The low bits of a word, which hold the rise; 0 where it does not fit beside the knot.
        self._rise_bits = bits if knot_bits + bits <= 32 else 0
        words = values << self._rise_bits | rises & ((1 << self._rise_bits) - 1)
        self.constants = {"table": words.astype(np.int32)}

    def __call__(self, constants: ConstantPointers, indices: Sequence[Value]) -> list[Value]:
        bits = self._table.fraction_bits
        indices = [tir.let("index", index) for index in indices]
        segments = self._segments(constants["table"], [index >> bits for index in indices])
        return [
            (knot + ((rise * (index & ((1 << bits) - 1))) >> bits)) >> self._table.shift
            for index, (knot, rise) in zip(indices, segments, strict=True)
        ]

    def _segments(self, words: Pointer, entries: list[Value]) -> Iterator[tuple[Value, Value]]:
        """For each vector of entries, yield the knots and the rises to the next knots."""
        if self._rise_bits:
            spare = 32 - self._rise_bits
            for word in _fetch(words.__getitem__, entries, "int32"):
                yield word >> self._rise_bits, (word << spare) >> spare
            return
        for both in _fetch(lambda at: words.load(at, "int64"), entries, "int64"):
            lanes = np.arange(2 * tir.lanes_of(both))
            knot, following = (tir.shuffle([view(both, "int32")], lanes[n::2]) for n in (0, 1))
            yield knot, following - knot


def plan_table(isa: Isa, table: Table, index_type: str) -> DirectTable | InterpolatedTable:
    """Indices may be int16 only without fraction bits. Then a vector of them is two registers."""
    return InterpolatedTable(table) if table.fraction_bits else DirectTable(isa, table, index_type)

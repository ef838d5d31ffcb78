"""Reads a table for a register's worth of bytes at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array, Table

from ._isa import Isa
from ._vectors import shifted, split, view

Constants = Mapping[str, Pointer]
_GATHER_SLACK = 3


class GatheredTable:
    """Any table, for one int32 vector of indices."""

    def __init__(self, isa: Isa, table: Table, name: str = "table") -> None:
        self._isa, self._table, self._name = isa, table, name
        values = table.values.astype(np.int64)
        rises = np.diff(values, append=values[-1])
        #: The bits of a rise, where it shares a word with its knot so that one gather gets both.
        self._rise_bits = 0
        if table.fraction_bits:
            bits = int(np.abs(rises).max()).bit_length() + 1
            if int(np.abs(values).max()).bit_length() + 1 + bits <= 32:
                self._rise_bits = bits
                values = values << bits | rises & ((1 << bits) - 1)
            values = values.astype(np.int32)
        self.constants = {name: np.pad(tir.narrowest(values), (0, _GATHER_SLACK))}
        if table.fraction_bits:
            self.constants[name] = self.constants[name].astype(np.int32)

    def __call__(self, constants: Constants, index: Value) -> Value:
        values, bits = constants[self._name], self._table.fraction_bits
        if not bits:
            return self._isa.gather(values, index) >> self._table.shift
        index = tir.let("index", index)
        entry = tir.let("entry", index >> bits)
        below = tir.let("below", self._isa.gather(values, entry))
        if self._rise_bits:
            spare = 32 - self._rise_bits
            below, rise = below >> self._rise_bits, (below << spare) >> spare
        else:
            rise = self._isa.gather(values + 1, entry) - below
        return (below + ((rise * (index & ((1 << bits) - 1))) >> bits)) >> self._table.shift


class PermutedTable:
    """A direct table of bytes, read by permutes for two registers of int16 indices.

    A long, smooth table shrinks to three short ones. It is cut into rows, and an entry is its
    row's first entry plus a difference. Few rows differ in their differences.
    """

    def __init__(self, isa: Isa, table: Table) -> None:
        self._isa, self._dtype = isa, str(table.values.dtype)
        values = table.values.view(np.uint8)
        self._row_bits, self._arrays = 0, {"table": values}
        for bits in range(2, 6):
            arrays = _by_rows(values, bits)
            if arrays and self._permutes(arrays) + 1 < self._permutes(self._arrays):
                self._row_bits, self._arrays = bits, arrays
        self.constants = {
            name: np.pad(array, (0, -len(array) % isa.permute_entries))
            for name, array in self._arrays.items()
        }

    @classmethod
    def plan(cls, isa: Isa, table: Table) -> PermutedTable | None:
        """None where gathers do better."""
        direct = not table.fraction_bits and table.values.itemsize == 1
        if not (isa.permute_entries and direct and len(table.values) <= 2**15):
            return None
        planned = cls(isa, table)
        return planned if sum(map(len, planned._arrays.values())) <= isa.most_permuted else None

    def _permutes(self, arrays: Mapping[str, Array]) -> int:
        return sum(-(-len(array) // self._isa.permute_entries) for array in arrays.values())

    def __call__(self, constants: Constants, indices: Value) -> Value:
        halves = split(indices, 2 * self._isa.lanes)

        def read(name: str, *index: Value) -> Value:
            entries = len(self._arrays[name])
            return tir.let(name, self._isa.permute(constants[name], entries, index))

        if bits := self._row_bits:
            row = self._bytes([shifted(half, -bits) for half in halves])
            column = self._bytes([half & _like((1 << bits) - 1, half) for half in halves])
            place = tir.let("place", read("patterns", row) | column)
            return view(read("firsts", row) + read("differences", place), self._dtype)
        if len(self._arrays["table"]) <= 256:
            return view(read("table", self._bytes(halves)), self._dtype)
        low = self._bytes([half & _like(255, half) for half in halves])
        high = self._bytes([shifted(half, -8) for half in halves])
        return view(read("table", low, high), self._dtype)

    def _bytes(self, halves: Sequence[Value]) -> Value:
        return tir.let("bytes", self._isa.narrow(halves, "uint8"))


def _like(value: int, vector: Value) -> Value:
    return tir.const(value, tir.dtype_of(vector))


def _by_rows(values: Array, bits: int) -> dict[str, Array] | None:
    """The three tables for rows of `2**bits` entries, if bytes can index them."""
    rows = np.pad(values, (0, -len(values) % (1 << bits)), "edge").reshape(-1, 1 << bits)
    differences, patterns = np.unique(rows - rows[:, :1], axis=0, return_inverse=True)
    if max(len(rows), differences.size) > 256:
        return None
    return {
        "firsts": rows[:, 0],
        "patterns": (patterns.ravel() << bits).astype(np.uint8),
        "differences": differences.ravel(),
    }

"""Reads a table for all the vectors of a tile at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array, Table

from ._isa import Isa
from ._vectors import element_of, load, shifted, split, view

Constants = Mapping[str, Pointer]
_UNROLLED = 16


def _fetch(entry: Callable[[Value], Value], indices: Sequence[Value], dtype: str) -> Pointer:
    """The entries for all lanes, in an array. Plain loads beat most cores' gather instructions."""
    lanes = tir.lanes_of(indices[0])
    count = len(indices) * lanes
    stored, found = (
        tir.array("indices", element_of(indices[0]), count),
        tir.array("found", dtype, count),
    )
    for number, index in enumerate(indices):
        stored.store(number * lanes, index)
    step = math.gcd(count, _UNROLLED)
    with tir.loop(0, count, step) as at:
        for lane in range(step):
            found[at + lane] = entry(tir.cast(stored[at + lane], "int32"))
    return found


class DirectTable:
    """A table without fraction bits. It gives vectors of its own type."""

    def __init__(self, table: Table, name: str = "table") -> None:
        self._name, self.constants = name, {name: table.values >> table.shift}

    def __call__(self, constants: Constants, indices: Sequence[Value]) -> list[Value]:
        values, lanes = constants[self._name], tir.lanes_of(indices[0])
        found = _fetch(values.__getitem__, indices, values.dtype)
        return [load(found, number * lanes, lanes) for number in range(len(indices))]


class InterpolatedTable:
    """From int32 vectors to int32 vectors. One load gets a knot and the rise to the next."""

    def __init__(self, table: Table, name: str = "table") -> None:
        self._table, self._name = table, name
        values = table.values.astype(np.int64)
        rises = np.diff(values, append=values[-1])
        bits = int(np.abs(rises).max()).bit_length() + 1
        #: The low bits of a word, which hold the rise; 0 where the two do not fit one word.
        self._rise_bits = bits if int(np.abs(values).max()).bit_length() + 1 + bits <= 32 else 0
        words = values << self._rise_bits | rises & ((1 << self._rise_bits) - 1)
        self.constants = {name: words.astype(np.int32)}

    def __call__(self, constants: Constants, indices: Sequence[Value]) -> list[Value]:
        bits = self._table.fraction_bits
        indices = [tir.let("index", index) for index in indices]
        segments = self._segments(constants[self._name], [index >> bits for index in indices])
        return [
            (knot + ((rise * (index & ((1 << bits) - 1))) >> bits)) >> self._table.shift
            for index, (knot, rise) in zip(indices, segments, strict=True)
        ]

    def _segments(self, words: Pointer, entries: list[Value]) -> Iterator[tuple[Value, Value]]:
        lanes, spare = tir.lanes_of(entries[0]), 32 - self._rise_bits
        dtype = "int32" if self._rise_bits else "int64"
        found = _fetch(lambda entry: words.load(entry, dtype), entries, dtype)
        for number in range(len(entries)):
            both = view(load(found, number * lanes, lanes), "int32")
            if self._rise_bits:
                yield both >> self._rise_bits, (both << spare) >> spare
            else:
                knot, following = (tir.shuffle([both], range(n, 2 * lanes, 2)) for n in (0, 1))
                yield knot, following - knot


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
        """None where plain loads do better."""
        direct = not table.fraction_bits and table.values.itemsize == 1
        if not (isa.permute_entries and direct and len(table.values) <= 2**15):
            return None
        planned = cls(isa, table)
        return planned if sum(map(len, planned._arrays.values())) <= isa.most_permuted else None

    def _permutes(self, arrays: Mapping[str, Array]) -> int:
        return sum(-(-len(array) // self._isa.permute_entries) for array in arrays.values())

    def __call__(self, constants: Constants, indices: Sequence[Value]) -> list[Value]:
        return [self._look_up(constants, index) for index in indices]

    def _look_up(self, constants: Constants, indices: Value) -> Value:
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

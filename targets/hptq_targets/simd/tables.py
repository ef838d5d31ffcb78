"""Reads a table for all the vectors of a tile at once, and a short one with byte permutes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array, Table

from .isa import Isa
from .vectors import load, on_stack, shifted, split, view, zip_lanes

_UNROLLED = 16  # So many loads in a trip trade code size against the loop's overhead.

ConstantPointers = Mapping[str, Pointer]
_MOST_UNROLLED = 2  # With more permutes than this for each vector, a loop builds faster.


def _fetch(entry: Callable[[Value], Value], indices: Sequence[Value], dtype: str) -> list[Value]:
    """Look entries up through arrays on the stack. Plain loads beat most cores' gathers."""
    lanes = tir.lanes_of(indices[0])
    count = len(indices) * lanes
    stored, found = on_stack(indices), tir.array("found", dtype, count)
    step = math.gcd(count, _UNROLLED)
    with tir.loop(0, count, step) as at:
        # A vector cannot be loaded until the separate stores of its lanes have reached the cache.
        entries = [entry(tir.cast(stored[at + lane], "int32")) for lane in range(step)]
        found.store(at, tir.vector(entries, dtype))
    return [load(found, number * lanes, lanes) for number in range(len(indices))]


class DirectTable:
    """A table without fraction bits. It gives vectors of its own type."""

    def __init__(self, isa: Isa, table: Table, index_type: str) -> None:
        values = table.values >> table.shift
        self._permuted = plan_permutes(isa, values) if index_type == "int16" else None
        self.constants = self._permuted.constants if self._permuted else {"table": values}
        #: The type that `write` can give, if it is the faster way.
        self.writes = None if self._permuted or index_type != "int16" else str(values.dtype)

    def write(
        self, constants: ConstantPointers, indices: Pointer, output: Pointer, count: int
    ) -> None:
        """Store entries one by one. Loads set the pace, so each fetches two indices."""
        for first in range(0, count, 2):
            both = tir.let("both", tir.cast(indices.load(first, "uint32"), "int64"))
            for lane, index in enumerate((both & 0xFFFF, both >> 16)[: count - first], first):
                output[lane] = constants["table"][index]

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
        if self._table.octaves:
            indices = [tir.let("place", self._table.place(x, tir.minimum)) for x in indices]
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


class Permuted:
    """Tables of bytes. An index is a list: its low bytes and, if it needs them, its high bytes."""

    def __init__(self, isa: Isa, tables: Mapping[str, Array], dtype: str) -> None:
        self._dtype = dtype
        self._isa, self._entries = isa, {name: len(table) for name, table in tables.items()}
        self.constants = {
            name: np.pad(table.astype(np.uint8), (0, -len(table) % isa.permute_entries))
            for name, table in tables.items()
        }
        #: The bytes that one reading loads, which is what its time follows.
        self.size = sum(map(len, self.constants.values()))

    def __call__(self, constants: ConstantPointers, indices: Sequence[Value]) -> list[Value]:
        """Look up vectors of int16 indices, each of which fills two registers."""
        width = self._isa.width
        if len(indices) == 1 or self.size <= _MOST_UNROLLED * self._isa.permute_entries:
            return [self._look_up(constants, tir.let("index", index)) for index in indices]
        stored, found = on_stack(indices), tir.array("found", self._dtype, len(indices) * width)
        with tir.loop(0, len(indices) * width, width) as at:
            found.store(at, self._look_up(constants, load(stored, at, width)))
        return [load(found, number * width, width) for number in range(len(indices))]

    def _look_up(self, constants: ConstantPointers, index: Value) -> Value:
        raise NotImplementedError

    def _read(self, constants: ConstantPointers, name: str, index: Sequence[Value]) -> Value:
        return tir.let(name, self._isa.permute(constants[name], self._entries[name], index))

    def _bytes(self, index: Value) -> list[Value]:
        """Split indices into low and high bytes. LLVM drops the high ones if nothing reads them."""
        short = max(self._entries.values()) <= 256
        halves = [index] if short else [_low_bits(index, 8), shifted(index, -8)]
        return [self._narrow(half) for half in halves]

    def _narrow(self, words: Value) -> Value:
        return tir.let("bytes", self._isa.narrow(split(words, 2 * self._isa.lanes), "uint8"))


class BytePlanes(Permuted):
    """A table for each byte of an entry."""

    def __init__(self, isa: Isa, values: Array) -> None:
        planes = np.ascontiguousarray(values).view(np.uint8).reshape(len(values), -1).T
        tables = {f"plane{number}": plane for number, plane in enumerate(planes)}
        super().__init__(isa, tables, str(values.dtype))

    def _look_up(self, constants: ConstantPointers, index: Value) -> Value:
        own = self._bytes(index)
        planes = [self._read(constants, name, own) for name in self.constants]
        return view(zip_lanes(planes), self._dtype)


class DeltaRows(Permuted):
    """A long, smooth table of bytes as three short ones.

    It is cut into rows of `2**bits` entries, and an entry is its row's first entry plus a
    difference. The rows share a few patterns of differences.
    """

    def __init__(self, isa: Isa, values: Array, bits: int) -> None:
        self._bits = bits
        padded = np.pad(values.view(np.uint8), (0, -len(values) % (1 << bits)), "edge")
        rows = padded.reshape(-1, 1 << bits)
        patterns, numbers = np.unique(rows - rows[:, :1], axis=0, return_inverse=True)
        self.is_valid = len(patterns) <= 256  # A pattern's number is one byte.
        tables: dict[str, Array] = {
            "firsts": rows[:, 0],
            "numbers": numbers.ravel(),
            "patterns": patterns.ravel(),
        }
        super().__init__(isa, tables, str(values.dtype))

    def _look_up(self, constants: ConstantPointers, index: Value) -> Value:
        row = self._bytes(tir.let("row", shifted(index, -self._bits)))
        column = self._narrow(_low_bits(index, self._bits))
        number = self._read(constants, "numbers", row)
        place = [shifted(number, self._bits) | column, shifted(number, self._bits - 8)]
        difference = self._read(constants, "patterns", [tir.let("place", p) for p in place])
        return view(self._read(constants, "firsts", row) + difference, self._dtype)


def plan_permutes(isa: Isa, values: Array) -> Permuted | None:
    """The smallest form of a table, or None where plain loads do better."""
    if not isa.most_permuted or len(values) > 2**15:  # Indices are int16.
        return None
    forms: list[Permuted] = [BytePlanes(isa, values)]
    if values.itemsize == 1 and len(values) > 4 * isa.permute_entries:
        # Three short tables take at least three permutes, so only a longer table can gain.
        forms += [rows for bits in range(2, 6) if (rows := DeltaRows(isa, values, bits)).is_valid]
    best = min(forms, key=lambda form: form.size)
    return best if best.size <= isa.most_permuted else None


def _low_bits(vector: Value, bits: int) -> Value:
    return vector & tir.const((1 << bits) - 1, tir.dtype_of(vector))

"""Constants in the order in which a microkernel reads them: a record for each tile of channels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div
from .loops import copy_words, unrolled_loop

WORD = 4


def as_bytes(values: Array, records: int) -> Array:
    """The values' bytes, in one row for each record, padded to whole words."""
    rows = np.ascontiguousarray(values).view(np.uint8).reshape(records, values.nbytes // records)
    return np.pad(rows, ((0, 0), (0, -rows.shape[1] % WORD)))


def as_words(values: Array) -> Array:
    """Keep the low 32 bits. Sums are modulo 2**32, so a bias may wrap where the total does not."""
    return values.astype(np.int64).astype(np.int32)


class Fields:
    """Per-channel arrays, cut into tiles. The widest come first, which keeps each one aligned."""

    def __init__(self, arrays: Mapping[str, Array], channels: int, tile: int) -> None:
        narrow = {name: tir.narrowest(values) for name, values in arrays.items()}
        self._places: dict[str, tuple[int, str]] = {}
        rows = np.zeros((channels // tile, 0), np.uint8)
        for name in sorted(narrow, key=lambda name: -narrow[name].itemsize):
            self._places[name] = rows.shape[1], str(narrow[name].dtype)
            rows = np.hstack([rows, narrow[name].view(np.uint8).reshape(len(rows), -1)])
        self.names = list(self._places)
        self.bytes = as_bytes(rows, len(rows))
        self.size: int = self.bytes.shape[1]

    def place(self, name: str, channel: int) -> tuple[int, str]:
        """The offset and the type of the value for a channel of the tile."""
        offset, dtype = self._places[name]
        return offset + channel * bytes_of(dtype), dtype


@dataclass(frozen=True)
class Records:
    """A record is any initial sums, the weights, and the fields. Each array has a row a record."""

    before: Array
    weights: Array
    after: Array

    @classmethod
    def of(cls, weights: Array, fields: Fields, before: Array | None = None) -> Records:
        count = len(fields.bytes)
        lead = np.zeros(0, np.uint8) if before is None else before
        return cls(as_bytes(lead, count), as_bytes(weights, count), fields.bytes)

    @property
    def size(self) -> int:
        """The bytes of one record."""
        return self.before.shape[1] + self.weights.shape[1] + self.after.shape[1]

    def flat(self) -> Array:
        return np.hstack([self.before, self.weights, self.after]).ravel()


@dataclass(frozen=True)
class Nibbles:
    """How an instruction set stores two 4-bit weights in a byte.

    The low halves of `block` bytes hold `block` weights, and the high halves hold the next as many.
    """

    block: int
    #: Writes the `2 * block` weights at its first argument, from the bytes at its second.
    expand: Callable[[Pointer, Pointer], None]

    def pack(self, records: Records) -> Records:
        count, size = records.weights.shape
        weights = np.pad(records.weights, ((0, 0), (0, -size % (2 * self.block))))
        halves = weights.reshape(count, -1, 2, self.block) & 15
        packed = (halves[:, :, 0] | halves[:, :, 1] << 4).reshape(count, -1)
        return Records(records.before, packed, records.after)

    def unpack(self, records: Records, count: int, into: Pointer, source: Pointer) -> None:
        """Restore `count` of these records. This may write `2 * block` bytes too many."""
        parts = records.before, records.weights, records.after
        before, weights, after = (part.shape[1] for part in parts)
        blocks = ceil_div(weights, 2 * self.block)
        packed = before + blocks * self.block
        target, origin = tir.cursor("unpacked", into), tir.cursor("packed", source)
        with tir.repeat(count):
            copy_words(target, origin, before)
            streams = (target + before, 2 * self.block), (origin + before, self.block)
            unrolled_loop(blocks, 4, self.expand, *streams)
            copy_words(target + before + weights, origin + packed, after)
            target.advance(records.size)
            origin.advance(packed + after)


def nibbles_in_words(*, biased: bool) -> Nibbles:
    """Unpack four weights at a time in a register. `biased` weights come out plus 128."""

    def expand(target: Pointer, source: Pointer) -> None:
        word = tir.let("word", source.load(0, "uint32", aligned=True))
        unsigned = tir.let("offset", word ^ tir.const(0x88888888, "uint32"))  # each weight + 8
        for half in range(2):
            nibbles = unsigned >> tir.const(4, "uint32") if half else unsigned
            # Adding 120 more gives the weight + 128, and no byte carries into the next.
            weights = (nibbles & tir.const(0x0F0F0F0F, "uint32")) + tir.const(0x78787878, "uint32")
            if not biased:
                weights = weights ^ tir.const(0x80808080, "uint32")
            target.store(WORD * half, weights, aligned=True)

    return Nibbles(WORD, expand)

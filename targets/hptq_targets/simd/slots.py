"""Arranges weights so that AVX2's `vpmaddubsw`, which saturates, is exact for any input.

The instruction multiplies two unsigned bytes by two weights, and adds the products in 16 bits. That
is exact if the positive weights add up to at most 128, and the negative ones to at least -128:
then the sum lies within 255 * 128 of zero. Call such weights *light*.

A *slot* is four neighbouring input bytes, with the weights that a block of channels has for them.
A slot that is not light in every lane is split in two, whose weights add up to its own. Two slots
that are light even together form a *couple*: their 16-bit sums are added before they are widened,
which saves a multiplication. A slot whose weights are all zero is dropped.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hptq_tvm.ir import Array

_LIMIT = 128
#: Each round offers every slot that is still single one more partner. Later rounds find few.
_ROUNDS = 12


@dataclass(frozen=True)
class Slots:
    """For each block: its couples' slots, two by two, then its single slots, then unused ones."""

    #: The axes are (block, slot, channel, byte).
    weights: Array
    #: The axes are (block, slot). Each is the number of the four bytes that the slot reads.
    places: Array
    #: For each block, the number of its slots that are in couples, and of all that it uses.
    coupled: Array
    used: Array


def arrange(weights: Array) -> Slots:
    """`weights` are int8, with the axes (block, place, channel, byte)."""
    blocks, places = weights.shape[:2]
    parts = weights.reshape(blocks * places, -1, 2)
    origins = np.arange(len(parts))
    heavy = np.flatnonzero(_loads(parts).max(axis=1) > _LIMIT)
    light, excess = _split(parts[heavy])
    parts, origins = np.concatenate([parts, excess]), np.concatenate([origins, heavy])
    parts[heavy] = light
    loads = _loads(parts)
    kept = np.flatnonzero(loads.any(axis=1))
    block = origins // places
    first, second, single = _couple(loads, kept, block, blocks)

    # A block reads its couples, and then its single slots, in about the order of the input.
    order = np.concatenate([first, second, single])
    leader = np.concatenate([first, first, single])
    is_single = np.arange(len(order)) >= 2 * len(first)
    order = order[np.lexsort((leader, origins[leader], is_single, block[order]))]
    used = np.bincount(block[order], minlength=blocks)
    position = block[order], np.arange(len(order)) - (np.cumsum(used) - used)[block[order]]
    arranged = np.zeros((blocks, max(used.max(), 1), *weights.shape[2:]), np.int8)
    read = np.zeros(arranged.shape[:2], np.int64)
    arranged[position] = parts[order].reshape(-1, *weights.shape[2:])
    read[position] = origins[order] % places
    return Slots(arranged, read, 2 * np.bincount(block[first], minlength=blocks), used)


def light_order(weight: Array, span: int, lanes: int) -> tuple[int, ...]:
    """An order of the input channels that leaves few slots to split. Each stays in its `span`.

    `weight` has the axes (output, row, column, input), and `lanes` outputs share a slot.
    """
    spans = np.pad(weight, [(0, -len(weight) % lanes), (0, 0), (0, 0), (0, 0)]).astype(np.int16)
    spans = spans.reshape(len(spans) // lanes, lanes, -1, weight.shape[-1] // span, span)
    order = []
    for number in range(spans.shape[3]):
        own = spans[:, :, :, number]
        heavy = np.abs(own[..., None] + own[..., None, :]) > _LIMIT
        order += [number * span + n for n in _matched(heavy.any(axis=1).sum(axis=(0, 1)).tolist())]
    return tuple(order)


def _matched(cost: list[list[int]]) -> list[int]:
    """Pair the channels, and exchange partners while that helps. The dearest pairs come last."""
    pairs, improved = [(n, n + 1) for n in range(0, len(cost), 2)], True
    while improved:
        improved = False
        for i, j in combinations(range(len(pairs)), 2):
            (a, b), (c, d) = pairs[i], pairs[j]
            ways = ((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))
            best = min(ways, key=lambda way: sum(cost[x][y] for x, y in way))
            improved, (pairs[i], pairs[j]) = improved or best != ways[0], best
    return [n for pair in sorted(pairs, key=lambda pair: cost[pair[0]][pair[1]]) for n in pair]


def _loads(parts: Array) -> Array:
    """For each slot: the sum of the positive weights in each lane, then that of the negative."""
    a, b = (parts[..., side].astype(np.int16) for side in range(2))
    return np.hstack([a.clip(0) + b.clip(0), -(a.clip(max=0) + b.clip(max=0))])


def _split(parts: Array) -> tuple[Array, Array]:
    """Take what is too much off the second weight of each lane. That excess is light by itself."""
    a, b = (parts[..., side].astype(np.int16) for side in range(2))
    light = parts.copy()
    light[..., 1] = b.clip(-_LIMIT - a.clip(max=0), _LIMIT - a.clip(0))
    return light, parts - light


def _couple(loads: Array, single: Array, block: Array, blocks: int) -> tuple[Array, Array, Array]:
    """Return the first and the second slot of each couple, and the slots that are left single.

    Within a block, the heavier half is offered the lighter half, turned by one in each round.
    """
    weight = loads[single].max(axis=1)
    single = single[np.lexsort((weight, block[single]))]
    firsts, seconds = [single[:0]], [single[:0]]
    for turn in range(_ROUNDS):
        counts = np.bincount(block[single], minlength=blocks)
        start, count = (np.cumsum(counts) - counts)[block[single]], counts[block[single]]
        rank = np.arange(len(single)) - start
        asking = np.flatnonzero(rank < count // 2)
        start, count, rank = start[asking], count[asking], rank[asking]
        asked = start + count - 1 - (rank + turn) % (count - count // 2)
        fits = (loads[single[asking]] + loads[single[asked]]).max(axis=1, initial=0) <= _LIMIT
        firsts.append(single[asking[fits]])
        seconds.append(single[asked[fits]])
        single = np.delete(single, np.concatenate([asking[fits], asked[fits]]))
    return np.concatenate(firsts), np.concatenate(seconds), single

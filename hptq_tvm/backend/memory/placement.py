"""Gives blocks of memory their offsets, so that no two that are live together share a byte."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Block:
    """Live from time `first` to `last`, both included. Its size is a multiple of the alignment."""

    size: int
    first: int
    last: int


#: Blocks that move as one, each with its offset from the lowest. They may overlap each other.
Cluster = Sequence[tuple[Block, int]]

_ORDERS: tuple[Callable[[Cluster], tuple[int, ...]], ...] = (
    lambda cluster: (-_height(cluster), cluster[0][0].first),
    lambda cluster: (-sum(block.size * (block.last - block.first + 1) for block, _ in cluster),),
    lambda cluster: (-max(block.last for block, _ in cluster), -_height(cluster)),
    lambda cluster: (min(block.first for block, _ in cluster), -_height(cluster)),
)


#: Bounds the retries of one order, and the blocks that they place in all.
_MOST_RETRIES, _MOST_RETRIED_BLOCKS = 6, 2000


def place(clusters: Sequence[Cluster]) -> dict[Block, int]:
    """Put each cluster as low as it fits, in several orders, and keep the best."""
    neighbours = _neighbours([block for cluster in clusters for block, _ in cluster])
    attempts = (a for key in _ORDERS for a in _attempts(sorted(clusters, key=key), neighbours))
    return min(attempts, key=lambda offsets: _height(list(offsets.items())))


def _attempts(
    clusters: list[Cluster], neighbours: dict[Block, list[Block]]
) -> Iterator[dict[Block, int]]:
    """In each retry, the cluster that reached highest is the first to choose."""
    for _ in range(1 + min(_MOST_RETRIES, _MOST_RETRIED_BLOCKS // len(neighbours))):
        offsets = _first_fit(clusters, neighbours)
        yield offsets
        highest = max(clusters, key=lambda c: max(offsets[block] + block.size for block, _ in c))
        if highest is clusters[0]:
            return
        clusters = [highest, *(cluster for cluster in clusters if cluster is not highest)]


def _height(cluster: Cluster) -> int:
    return max((offset + block.size for block, offset in cluster), default=0)


def _neighbours(blocks: Sequence[Block]) -> dict[Block, list[Block]]:
    """For each block, those that are live at some time with it."""
    neighbours: dict[Block, list[Block]] = {}
    live: list[Block] = []
    for block in sorted(blocks, key=lambda block: block.first):
        live = [other for other in live if other.last >= block.first]
        neighbours[block] = list(live)
        for other in live:
            neighbours[other].append(block)
        live.append(block)
    return neighbours


def _first_fit(
    clusters: Sequence[Cluster], neighbours: dict[Block, list[Block]]
) -> dict[Block, int]:
    offsets: dict[Block, int] = {}
    for cluster in clusters:
        # Open intervals in which the cluster's base would bring two blocks together.
        barred = sorted(
            (offsets[other] - shift - block.size, offsets[other] + other.size - shift)
            for block, shift in cluster
            for other in neighbours[block]
            if other in offsets
        )
        base = 0
        for low, high in barred:
            if low >= base:
                break
            base = max(base, high)
        offsets |= {block: base + shift for block, shift in cluster}
    return offsets

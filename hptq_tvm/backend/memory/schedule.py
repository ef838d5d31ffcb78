"""Cuts the layers into stages: the cheapest cut whose estimated memory stays within a budget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..layers import Network
from .stages import LiveRanges, Overlap, Stage

#: A stage, and the overlap that it uses.
Choice = tuple[Stage, Overlap | None]

#: The partial schedules that are kept for each layer. It bounds the search.
_MOST_PATHS = 4


@dataclass(frozen=True, slots=True)
class _Path:
    """A way to reach some time."""

    cost: float
    #: Each overlap moves the output down by its lead. This is the distance from the latest
    #: output's start to the end of the highest tensor in its run of overlaps.
    extent: int
    choice: Choice | None = None
    before: _Path | None = None


def schedule(
    network: Network, live: LiveRanges, stages: Sequence[Sequence[Stage]], budget: float
) -> list[Choice] | None:
    """`stages[t]` are those that end with layer `t`. None if no cut fits."""
    paths = [[_Path(0, 0)]]
    for ending in stages:
        reached = [
            longer
            for stage in ending
            for path in paths[stage.start]
            for longer in _continued(network, live, path, stage, budget)
        ]
        paths.append(_unbeaten(reached))
    if not paths[-1]:
        return None
    choices, path = [], paths[-1][0]
    while path.choice and path.before:
        choices.append(path.choice)
        path = path.before
    return choices[::-1]


def _continued(
    network: Network, live: LiveRanges, path: _Path, stage: Stage, budget: float
) -> Iterator[_Path]:
    cost, output = path.cost + stage.cost, network.layers[stage.stop - 1].output.name
    size = live.size[output]
    if stage.memory <= budget:
        yield _Path(cost, size, (stage, None), path)
    for overlap in stage.overlaps:
        source = live.size[overlap.owner]
        inherited = _extent_at(path, live.born[overlap.owner])
        extent = max(size, overlap.lead + max(source, inherited))
        vacated = extent - max(size, overlap.lead + source)
        others = stage.memory - size - source
        if overlap.lead < size and extent + (others if others > vacated else 0) <= budget:
            # An overlap ties the hands of the placement, but in place is kind to a cache.
            favoured = overlap.in_place and network.target.optimize == "speed"
            yield _Path(cost + (-1 if favoured else 1), extent, (stage, overlap), path)


def _extent_at(path: _Path, time: int) -> int:
    """Of the output of the layer at that time; 0 unless that layer ends a stage."""
    while path.choice and path.before and path.choice[0].stop > time + 1:
        path = path.before
    return path.extent if path.choice and path.choice[0].stop == time + 1 else 0


def _unbeaten(paths: list[_Path]) -> list[_Path]:
    """The cheapest paths of those that no other beats in both ways, and the most compact."""
    kept: list[_Path] = []
    for path in sorted(paths, key=lambda path: (path.cost, path.extent)):
        if not kept or path.extent < kept[-1].extent:
            kept.append(path)
    return kept if len(kept) <= _MOST_PATHS else [*kept[: _MOST_PATHS - 1], kept[-1]]

"""Tries schedules for ever smaller budgets, places each, and keeps the best."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from ..layers import CompiledLayer, Network
from .placement import Block, Cluster, place
from .schedule import Choice, schedule
from .stages import LiveRanges, Stage, round_up, streamed, whole

#: Each budget is this much of the last that held. After one that fails, the next step is taken.
_BUDGET_STEPS = (0.92, 0.97, 0.99)
#: One per cent more instructions must save this many per cent of the arena.
_PRICE_OF_TIME = 8


@dataclass(frozen=True)
class Plan:
    #: Each has just the overlap that it uses, if any.
    stages: tuple[Stage, ...]
    #: Where each tensor that owns memory starts, or else its window.
    offsets: Mapping[str, int]
    scratch: Mapping[CompiledLayer, int]
    size: int
    #: For each layer, the bytes that are in use while it runs.
    in_use: tuple[int, ...]


def plan_memory(network: Network) -> Plan:
    """The plan that suits the target; if none fits its RAM, the smallest."""
    live, target = LiveRanges(network), network.target
    ram = math.inf if target.ram is None else target.ram - network.state.size
    singles = [whole(network, live, time) for time in range(len(network.layers))]
    plain = schedule(network, live, [[stage] for stage in singles], math.inf)
    plans = [_placed(network, live, plain or [])]
    if target.optimize == "speed" and plans[0].size <= ram:
        return plans[0]
    plans += _tighter_plans(network, live, singles, plans[0].size)
    fitting = [plan for plan in plans if plan.size <= ram]
    if not fitting:
        return min(plans, key=lambda plan: plan.size)
    if target.optimize == "speed":
        return min(fitting, key=_added_instructions)
    price = _PRICE_OF_TIME / _instructions(network)
    return min(fitting, key=lambda plan: math.log(plan.size) + price * _added_instructions(plan))


def _added_instructions(plan: Plan) -> float:
    return sum(stage.cost for stage in plan.stages)


def _instructions(network: Network) -> float:
    """A rough count for the whole model."""
    return 1 + network.graph.macs() + 8 * sum(layer.output.size for layer in network.layers)


def _tighter_plans(
    network: Network, live: LiveRanges, singles: Sequence[Stage], size: int
) -> Iterator[Plan]:
    stages = [[one, *streamed(network, live, one.stop, size // 2)] for one in singles]
    budget, previous = float(size), None
    for step in _BUDGET_STEPS:
        while choices := schedule(network, live, stages, budget * step):
            if choices != previous:
                yield _placed(network, live, choices)
            budget, previous = budget * step, choices


def _placed(network: Network, live: LiveRanges, choices: Sequence[Choice]) -> Plan:
    tensors = _tensor_blocks(network, live, [stage for stage, _ in choices])
    scratch = {
        layer: Block(round_up(layer.kernel.scratch, network.alignment), time, time)
        for time, layer in enumerate(network.layers)
        if layer.kernel.scratch
    }
    clusters = _clusters(network, tensors, choices) + [[(block, 0)] for block in scratch.values()]
    offsets = place(clusters)
    # What a kernel reads and ignores may belong to anything, but must be inside the arena.
    ends = [offsets[b] + b.size + live.overread[name] for name, b in tensors.items()]
    ends += [offsets[block] + block.size for block in scratch.values()]
    return Plan(
        tuple(replace(stage, overlaps=(used,) if used else ()) for stage, used in choices),
        {name: offsets[block] for name, block in tensors.items()},
        {layer: offsets[block] for layer, block in scratch.items()},
        round_up(max(ends), network.alignment),
        _in_use(offsets, len(network.layers)),
    )


def _tensor_blocks(network: Network, live: LiveRanges, stages: Sequence[Stage]) -> dict[str, Block]:
    """A tensor is live throughout each stage that touches it, since a stage's passes interleave."""
    stage_at = {time: stage for stage in stages for time in range(stage.start, stage.stop)}
    windows = {name: window for stage in stages for name, window in stage.windows.items()}
    blocks = {}
    for name, size in live.size.items():
        first, last = live.born[name], live.dies[name]
        if name in windows:
            size = round_up(windows[name].size, network.alignment)
        if name not in windows or windows[name].kept:
            first = stage_at[first].start if first in stage_at else first
            last = stage_at[last].stop - 1 if last in stage_at else last
        blocks[name] = Block(size, first, last)
    return blocks


def _clusters(
    network: Network, blocks: Mapping[str, Block], choices: Sequence[Choice]
) -> list[Cluster]:
    """Tie each run of overlapping tensors together."""
    runs = {name: [(block, 0)] for name, block in blocks.items()}
    for stage, overlap in choices:
        if overlap:
            output = network.layers[stage.stop - 1].output.name
            run = runs[output] = runs.pop(overlap.owner)
            run.append((blocks[output], run[-1][1] - overlap.lead))
    return [[(block, offset - run[-1][1]) for block, offset in run] for run in runs.values()]


def _in_use(offsets: Mapping[Block, int], count: int) -> tuple[int, ...]:
    spans: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for block, offset in sorted(offsets.items(), key=lambda item: item[1]):
        for time in range(max(block.first, 0), min(block.last + 1, count)):
            spans[time].append((offset, offset + block.size))
    return tuple(map(_covered, spans))


def _covered(spans: Sequence[tuple[int, int]]) -> int:
    total = reached = 0
    for low, high in spans:
        total += max(high - max(low, reached), 0)
        reached = max(reached, high)
    return total

"""The masks that only samples can tell from values: weak ones, and those that arrive as inputs.

A bias of -1e4 hides a class if the scores are small, and centres a pressure if they are not.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from .. import ir
from ..calibration import Executor
from ..errors import warn
from ..frontend.canonical import gathered
from ..frontend.masked import MARGIN, Masked
from ..frontend.masks import CERTAIN, LEAST_SAMPLED, Resolution, report, resolve_masks
from ..ir import Array, Graph, Level, Port
from ..names import Names

#: A weaker value that stays in a tensor is more likely an offset than a mask, and gets no warning.
_LEAST_TOLD = 9990.0
#: An input may be the sum of this many masks. Operators count no further.
_MOST_SUMMED = 15
#: Beside a value this many times larger, an 8-bit grid rounds a value to zero.
_DROWNED = 256
#: A few roundings of float32.
_ROUNDING = 1e-6

SampleList = Iterable[Mapping[str, Array]]


def with_sampled_masks(graph: Graph, samples: SampleList) -> Graph:
    """Resolve each mask that the samples bear out, in a graph that no pass has calibrated."""
    if Level.FLOAT not in graph.level or any(x.statistics for x in graph.tensors.values()):
        return graph
    levels = _input_levels(graph, samples)
    while True:
        gated, sums = _with_gates(graph, levels)
        resolution = _borne_out(gated, samples)
        # An input whose huge values are still needed was no mask.
        if not (needed := [name for name in levels if sums[name] in resolution.graph.tensors]):
            break
        levels = {name: level for name, level in levels.items() if name not in needed}
    for value, message in resolution.findings():
        # The import has told of the certain masks already.
        if value.levels.min() <= -_LEAST_TOLD and (value.weakest < CERTAIN or value.level):
            report(value, message)
    if not resolution.masked:
        return graph
    result = gathered(resolution.graph)
    for name, level in levels.items():
        result = result.with_note(
            f"Input {name!r} is taken as a mask of 0 and {level:g}, whose codes are 0 and 1. A"
            f" value nearer to 0 than {level / 2:g} hides nothing."
        )
    ir.verify(result)
    return result


def _input_levels(graph: Graph, samples: SampleList) -> dict[str, float]:
    """For each input that is 0 or a multiple of one huge value throughout: that value."""
    ports = [port for port in graph.inputs if _may_be_mask(graph, port)]
    found = {port.name: np.zeros(0, np.float32) for port in ports}
    small = dict.fromkeys(found, 0.0)
    for sample in samples if ports else ():
        for name, known in list(found.items()):
            sizes = np.abs(values := sample[name])
            small[name] = max(small[name], float(sizes.max(where=sizes < LEAST_SAMPLED, initial=0)))
            # More distinct values than this are already too many for a mask.
            found[name] = np.union1d(known, values[sizes >= LEAST_SAMPLED])[: 2 * _MOST_SUMMED]
    levels = {}
    for name, values in ((name, values) for name, values in found.items() if len(values)):
        level = float(values[np.abs(values).argmin()])
        counts = values.astype(np.float64) / level
        is_sum = np.allclose(counts, counts.round().clip(1, _MOST_SUMMED), rtol=_ROUNDING, atol=0)
        if is_sum and not small[name]:
            levels[name] = level
        elif values.max() <= -max(_LEAST_TOLD, _DROWNED * small[name]):
            warn(
                f"Input {name!r} holds {level:g} beside other values than 0, and no grid holds"
                " both. Give a mask an input of its own, and one value for all that it hides."
            )
    return levels


def _may_be_mask(graph: Graph, port: Port) -> bool:
    """Whether an input is free, and comes to a sum by nothing but moves and scalings."""
    if port.state or port.scale is not None or port.offset is not None:
        return False
    waiting = [] if graph[port.tensor].quantizer else graph.consumers(port.tensor)
    seen: set[str] = set()
    while waiting:
        node = waiting.pop()
        if node.adds_inputs or list(node.offset_gains(graph) or ()) == [1, -1]:
            return True
        if isinstance(node, ir.Rearrangement | ir.ChannelScaling) and node.output not in seen:
            seen.add(node.output)
            waiting += graph.consumers(node.output)
    return False


def _with_gates(graph: Graph, levels: Mapping[str, float]) -> tuple[Graph, dict[str, str]]:
    """Each of these inputs holds its value over its level, which a new node multiplies again."""
    names, sums = Names(taken=[*graph.tensors, *(node.name for node in graph.nodes)]), {}
    for port in (port for port in graph.inputs if port.name in levels):
        tensor = graph[port.tensor]
        sums[port.name] = name = names.claim(f"{port.name}/mask")
        scale = np.full(tensor.channels, levels[port.name], np.float32)
        product = ir.operator("hptq.affine")(
            name=name, inputs=(tensor.name,), output=name, scale=scale, bias=0 * np.abs(scale)
        )
        nodes = [
            replace(node, inputs=tuple(name if x == tensor.name else x for x in node.inputs))
            for node in graph.nodes
        ]
        inputs = tuple(replace(p, scale=scale) if p is port else p for p in graph.inputs)
        graph = replace(graph, inputs=inputs)
        graph = graph.with_nodes([product, *nodes], [ir.Tensor(name=name, shape=tensor.shape)])
    return graph, sums


def _borne_out(graph: Graph, samples: SampleList) -> Resolution:
    doubted: set[str] = set()
    while True:
        resolution = resolve_masks(graph, LEAST_SAMPLED, doubted)
        if not (false := _refuted(graph, resolution.masked, samples)):
            return resolution
        # A tensor may look false only because an earlier one is, so it gets another chance.
        writers = filter(None, map(graph.producer, false))
        doubted.update(node.output for node in writers if false.isdisjoint(node.inputs))


def _refuted(graph: Graph, masked: Mapping[str, Masked], samples: SampleList) -> set[str]:
    executor, false = Executor(graph), set[str]()
    for sample in samples if masked else ():
        values = executor.trace(graph.feed(sample))
        false.update(name for name, x in masked.items() if not _holds(graph, name, x, values))
        if len(false) == len(masked):
            break
    return false


def _holds(graph: Graph, name: str, x: Masked, values: Mapping[str, Array]) -> bool:
    """Whether a tensor is its mask plus scores that are far smaller."""
    value, writer = values[name].astype(np.float64), graph.producer(name)
    with np.errstate(invalid="ignore"):
        scores = value - x.penalty
        if x.level:
            scores -= x.level * np.round(scores / x.level).clip(0, _MOST_SUMMED)
    limit = x.weakest / MARGIN
    if (
        x.level
        and isinstance(writer, ir.ChannelScaling)
        and np.abs(writer.scale).min() >= LEAST_SAMPLED
    ):
        # Where a gate begins there are no scores yet, so all of it must be whole numbers.
        limit = x.weakest * _ROUNDING * _MOST_SUMMED
    # Strong penalties drown the scores, or pass the end of float32, and so tell nothing of them.
    is_told = np.abs(value) * _ROUNDING < x.weakest / MARGIN
    return bool(np.all((np.abs(scores) <= limit) | (~is_told & (value * x.levels[0] > 0))))

"""Tells when samples clip far more than the calibration samples did."""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import ir, reference
from ..calibration.runs import leading_runs
from ..data import Samples
from ..errors import warn
from ..ir import Array, Graph

#: In the numpy reference, finishing an element costs about as much as this many MACs.
_WORK_AN_ELEMENT = 30
#: The layers of a step are so small that calling one, which costs this much, outweighs its work.
_WORK_A_CALL = 50_000
#: The layers are traced on as many samples as take about a second, within these limits.
_BUDGET, _FEWEST, _MOST = 2 * 10**9, 2, 64
#: A tensor clips too much if this share of its values do, and this many times its share in
#: calibration. No benchmark model does so on its validation samples.
_SHARE, _TIMES = 0.01, 8
#: One ordinary sample can clip over 1% of a layer, so the share is doubled for this many samples,
#: and raised further for fewer.
_FEW_SAMPLES = 4
#: Fewer clipped values than this are chance.
_FEWEST_VALUES = 8
#: Some pipelines clip an input's outliers on purpose, and leave no record of how many.
_UNRECORDED_SHARE = 0.25

_ADVICE = (
    "Check that these samples are scaled and normalized as the calibration samples were. If they"
    " are, the data have moved: compile again, with samples like these among those."
)


def affordable_traces(graph: Graph, macs: int) -> int:
    """How many runs of the numpy reference take the time of this many multiply-accumulates."""
    elements = sum(tensor.size for tensor in graph.tensors.values())
    calls = sum(x.steps * len(x.body.nodes) for x in graph.of_type(ir.Repeating))
    calls += len(graph.nodes) * graph.streams
    return macs // (graph.macs() + _WORK_AN_ELEMENT * elements + _WORK_A_CALL * calls)


class EdgeCounts:
    """How often each channel of an integer graph takes its lowest and its highest code."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.samples = graph, 0
        self.counts = {name: np.zeros((2, t.channels)) for name, t in graph.tensors.items()}

    def add(self, codes: Mapping[str, Array]) -> None:
        self.samples += 1
        for name, counts in self.counts.items():
            grid = self._graph[name].grid
            for side, edge in enumerate((grid.lowest, grid.highest)):
                at = np.flatnonzero(codes[name] == edge) % counts.shape[1]
                counts[side] += np.bincount(at, minlength=counts.shape[1])

    def shares(self, name: str) -> Array:
        tensor = self._graph[name]
        return self.counts[name] * tensor.channels / (tensor.size * self.samples)

    def baselines(self, floats: Graph) -> dict[str, Array]:
        """`Tensor.clipping` for the tensors of the graph before it was lowered."""
        return {
            name: np.where(watched, self.shares(name), 1).astype(np.float32)
            for name in floats.tensors
            if (watched := _clipping_edges(floats, name)).any()
        }


def _clipping_edges(graph: Graph, name: str) -> Array:
    """Shape (2, channels): whether the float model can pass the grid's lowest and highest code."""
    node, tensor = graph.producer(name), graph[name]
    if node is None:
        return np.full((2, tensor.channels), not graph.index_count(name))
    if not isinstance(node, ir.Layer) or node.copies or graph.index_count(name):
        return np.zeros((2, tensor.channels), bool)
    low, high = node.bounds(tensor.channels) / tensor.grid.step
    # What is made of values that are never negative is zero at times, with no clamp to say so.
    may_fall = tensor.grid.signed or isinstance(node, ir.Linear)
    return np.stack([may_fall & (low < tensor.grid.lowest - 1), high > tensor.grid.highest + 2])


def warn_of_clipping(graph: Graph, samples: Samples | Sequence[Mapping[str, Array]]) -> None:
    """Warn of each input that clips too much, or else of the first such layer."""
    count = min(max(affordable_traces(graph, _BUDGET), _FEWEST), _MOST)
    order = np.random.default_rng(0).permutation(len(samples)).tolist()
    if _warn_of_inputs(graph, [samples[number] for number in order[:_MOST]]):
        return
    watched = [node for node in graph.nodes if graph[node.output].clipping is not None]
    edges = EdgeCounts(graph)
    runs = [[samples[number] for number in order[:count]]]
    for run in (leading_runs(samples, count) if graph.streams else runs) if watched else ():
        for codes in reference.trace_steps(graph, run):
            edges.add(codes)
    moved = []
    for node in watched:
        tensor = graph[node.output]
        assert tensor.clipping is not None
        now, before = (
            float(np.sum(shares, where=tensor.clipping < 1)) / tensor.channels
            for shares in (edges.shares(node.output), tensor.clipping)
        )
        least = _SHARE * (1 + _FEW_SAMPLES / edges.samples)
        if now > max(least, _TIMES * before, _FEWEST_VALUES / (edges.samples * tensor.size)):
            moved.append((node.name or node.output, now, before))
    if moved:
        (name, now, before), more = moved[0], len(moved) - 1
        later = f", as {more} later layer{'s do' if more > 1 else ' does'}" if more else ""
        warn(
            f"Layer {name!r} clips far more than in calibration{later}: {now:.1%} of its values,"
            f" against {before:.2%}. {_ADVICE}"
        )


def _warn_of_inputs(graph: Graph, samples: Sequence[Mapping[str, Array]]) -> bool:
    """An input's real values are at hand, so only those beyond its grid count."""
    outside, warned = dict.fromkeys((port.tensor for port in graph.inputs), 0), False
    for sample in samples:
        for port in graph.plain_inputs:
            name, grid = port.tensor, graph[port.tensor].grid
            value = port.to_tensor(sample[port.name], graph[name].shape)
            low, high = (grid.lowest - 1) * grid.step, (grid.highest + 1) * grid.step
            outside[name] += int(np.count_nonzero((value < low) | (value > high)))
    for port in graph.plain_inputs:
        tensor = graph[port.tensor]
        values, before = len(samples) * tensor.size, tensor.clipping
        most = _UNRECORDED_SHARE
        if before is not None:
            most = min(max(_SHARE, _TIMES * before.mean(), _FEWEST_VALUES / values), most)
        if (share := outside[port.tensor] / values) > most:
            warned = True
            warn(
                f"{share:.0%} of the values of input {port.name!r} saturate: they lie outside the"
                f" range that it was calibrated for, and are clipped. {_ADVICE}"
            )
    return warned

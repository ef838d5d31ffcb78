"""What a tensor's grid must hold, and its statistics when a pass shifts or rescales it."""

import math
from dataclasses import replace

import numpy as np

from hptq_tvm.ir import Array, Graph, Histogram, Node, Rearrangement, Statistics

#: A rescaled histogram has four bins for each step of an unsigned 8-bit grid.
_RESCALED_BIN_BITS = 10


def keeps_grid(graph: Graph, node: Node) -> bool:
    """Whether a node only picks values of one tensor, so that the same grid serves its output."""
    if not node.copies or len(set(node.inputs)) != 1:
        return False
    added = [*pad_values(graph, node.output)]
    if isinstance(node, Rearrangement) and node.fill is not None:
        added.append(node.fill)
    if not any(map(np.any, added)):
        return True
    seen, values = graph[node.input].observed, np.concatenate(added)
    within = (seen.minimum.min() <= values) & (values <= seen.maximum.max())
    return bool(np.all(within | (values == 0)))


def class_scores(graph: Graph) -> set[str]:
    """The computed vectors that reach an output, a softmax or an ArgMax unchanged.

    Their greatest value is the model's answer, and clipping it would tie the best classes.
    """
    names = {port.tensor for port in graph.outputs}
    for node in reversed(graph.nodes):
        if node.ignores_common_offset or (node.copies and node.output in names):
            names.update(node.inputs)
    return {n for n in names if graph.producer(n) and graph[n].size == graph[n].channels > 1}


def pad_values(graph: Graph, tensor: str) -> list[Array]:
    """What its readers pad a tensor with. No sample shows these, but its grid must hold them."""
    paddings = (node.input_padding for node in graph.consumers(tensor) if node.input == tensor)
    return [values for values in paddings if values is not None]


def shifted(statistics: Statistics, shift: float) -> Statistics:
    """The statistics of `x + shift`. The histogram moves by the nearest whole number of bins."""
    old = statistics.histogram
    first, counts = old.first, old.counts
    if old.zeros:  # they are zeros no longer, so they join the bins
        first = min(old.first, 0)
        counts = np.pad(counts, (old.first - first, max(1 - old.first - len(counts), 0)))
        counts[-first] += old.zeros
    first += round(shift / 2.0**old.exponent)
    return replace(
        statistics,
        histogram=Histogram(exponent=old.exponent, first=first, counts=counts),
        minimum=statistics.minimum + shift,
        maximum=statistics.maximum + shift,
        mean=statistics.mean + shift,
    )


def rescaled(statistics: Statistics, factors: Array) -> Statistics:
    """The statistics of `x * factors`, for one positive factor a channel.

    All is exact but the histogram, which does not know its channels: see `_stretched`.
    """
    return replace(
        statistics,
        histogram=_stretched(statistics, np.asarray(factors, np.float64)),
        minimum=(statistics.minimum * factors).astype(np.float32),
        maximum=(statistics.maximum * factors).astype(np.float32),
        mean=statistics.mean * factors,
        variance=statistics.variance * np.square(factors, dtype=np.float64),
    )


def _stretched(statistics: Statistics, factors: Array) -> Histogram:
    """Share each bin among the channels whose ranges reach it, and stretch each one's share."""
    old, edges = statistics.histogram, statistics.histogram.edges
    low, high = statistics.minimum * factors, statistics.maximum * factors
    reach = max(np.abs(low).max(), np.abs(high).max())
    if not old.counts.any() or reach == 0:
        return old
    starts = np.searchsorted(edges, statistics.minimum, "right").clip(1, len(edges)) - 1
    stops = np.searchsorted(edges, statistics.maximum, "right").clip(0, len(edges) - 1)
    changes = np.bincount(starts, minlength=len(edges)) - np.bincount(stops, minlength=len(edges))
    shares = np.append(0, np.cumsum(old.counts / np.maximum(np.cumsum(changes)[:-1], 1)))

    exponent = math.ceil(math.log2(reach)) - _RESCALED_BIN_BITS
    first, last = (math.floor(bound / 2.0**exponent) for bound in (low.min(), high.max()))
    inner = np.arange(first + 1, last + 1) * 2.0**exponent
    before = np.clip(inner / factors[:, None], edges[starts, None], edges[stops, None])
    below = np.interp(before, edges, shares).sum(axis=0) - shares[starts].sum()
    total = old.counts.sum()
    counts = np.diff(np.round(below).clip(0, total).astype(np.int64), prepend=0, append=total)
    return Histogram(exponent=exponent, first=first, counts=counts, zeros=old.zeros)

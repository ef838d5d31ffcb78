"""The `choose-ranges` pass."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass

from .ranges import MOST_SAMPLES, envelope, estimate_spans, sensitivity_of
from .sampling import Selection, check_positive
from .widths import Tails

#: The candidates for how far a channel's range is drawn toward the typical one of its tensor.
_SHRINKAGES = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2)
#: The candidates for a range's margin. The unit is the distance from a channel's median extreme
#: to its greatest one.
_MARGINS = (-0.6, -0.4, -0.2, 0.0, 0.25, 0.5, 1.0, 2.0)
_NARROW_MARGIN = 0.25
#: With one sample there is nothing to validate on, so the range is this many times its extremes.
_BLIND_MARGIN = 2.0
#: A clipped peak counts for this many pixels, since its neighbours are often clipped too.
_PEAK_PIXELS = 1.5
#: Only this many of the most extreme samples count. Milder ones cannot be clipped by much.
_RANKS = 48
#: A channel that has shown few values may yet show far larger ones. Its tensor's range is stretched
#: for as long as that causes less than this share of the average tensor's noise.
_INSURANCE, _FEW_VALUES, _MOST_STRETCH = 0.25, 2048, 16
#: A tail whose bounds are this close is a score: it keeps them, however low the samples scored.
_SCORE_WIDTH = 2
_PROBES = np.concatenate([np.linspace(0, 8, 1025), np.geomspace(8, 1e30, 256)])


@dataclass(frozen=True)
class ChooseRanges(Pass):
    """Choose each channel's range by the error that it causes at the outputs, on unseen samples.

    A channel's own extremes overfit, so its range is drawn toward the tensor's, the more so the
    less the outputs depend on it. How far, and with what margin, is cross-validated for each
    tensor: every sample is clipped by the range of all the others.

    samples: how many to run at most.
    """

    name = "choose-ranges"

    samples: int = MOST_SAMPLES

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        return estimate_spans(graph, Selection.of(self.samples), partial(_estimate, graph))


def _estimate(graph: Graph, extremes: dict[str, Array]) -> dict[str, Array]:
    spans, bounds, noises, tails = {}, {}, {}, Tails(graph)
    for name, seen in extremes.items():
        tensor, (low, high) = graph[name], envelope(seen)
        sensitivity, pixels = sensitivity_of(tensor, high - low), tensor.size // tensor.channels
        bounds[name] = _bounds(graph.producer(name), low, high)
        spans[name] = best_span(seen.astype(np.float64), bounds[name], sensitivity, pixels)
        if tails.include([name]):
            if np.ptp(bounds[name], axis=0).max() <= _SCORE_WIDTH:
                spans[name] = bounds[name]
        elif tensor.quantizer is None:
            noises[name] = sensitivity @ np.ptp(spans[name], axis=0) ** 2
    allowance = _INSURANCE * sum(noise[1] for noise in noises.values()) / max(len(noises), 1)
    for name, noise in noises.items():
        values = extremes[name].shape[1] * graph[name].size // graph[name].channels
        if values < _FEW_VALUES and noise[0] < allowance:
            factor = np.sqrt(allowance / max(noise[0], allowance / _MOST_STRETCH**2))
            spans[name] = _stretched(spans[name], factor, bounds[name])
    return spans


def _stretched(span: Array, factor: float, bounds: Array) -> Array:
    width = np.ptp(span, axis=0)
    low = np.maximum(span[0] - (factor - 1) * width / 2, bounds[0])
    return np.stack([low, np.minimum(low + factor * width, bounds[1])])


def best_span(extremes: Array, bounds: Array, sensitivity: Array, pixels: int) -> Array:
    """The span with the least rounding and clipping noise. No value can lie outside `bounds`."""
    low, high = envelope(extremes)
    floored = low - bounds[0] <= high - low
    anchor = np.where(floored, bounds[0], extremes.mean(axis=(0, 1)))
    sides = np.array([-1, 1]).reshape(2, 1, 1)
    # From here on, arrays are (side, sample, channel), and hold distances from the anchor.
    reach = -np.sort(-sides * (extremes - anchor), axis=1)[:, :_RANKS].clip(max=0)
    room = sides * (bounds[:, None] - anchor)
    own = reach[:, :1]
    if reach.shape[1] < 2:
        return anchor + sides[:, 0] * np.minimum(_BLIND_MARGIN * own.max(), room)[:, 0]

    # The distance at which a channel would cause as much noise as the average one does.
    exposure = np.maximum(sensitivity[0], 1e-12 * sensitivity[0].max() or 1)
    typical = np.mean(exposure * own**2, axis=2, keepdims=True) / exposure
    widest = own.max(axis=2, keepdims=True)
    common = reach[:, min(extremes.shape[1] // 2, _RANKS - 1), None]

    def extent(rank: int, shrinkage: float, margin: float) -> Array:
        """The range if the `rank` most extreme samples are left out."""
        first, second = (reach[:, min(r, reach.shape[1] - 1), None] for r in (rank, rank + 1))
        # A wide margin starts from the second extreme, since the first may be an outlier already.
        drawn = first + min(margin, _NARROW_MARGIN) * (first - common)
        drawn = np.maximum(drawn, second + margin * (second - common))
        floor = np.minimum(np.sqrt(shrinkage * typical), widest)
        return np.minimum(np.maximum(drawn, floor), room)

    def noise(candidate: tuple[float, float]) -> float:
        steps = extent(0, *candidate).sum(axis=(0, 1)) / 255
        # The most extreme sample meets the range of the next; all others meet the first's.
        first = np.maximum(own - extent(1, *candidate), 0)
        rest = np.maximum(reach[:, 1:] - extent(0, *candidate), 0) if candidate[1] < 0 else 0 * own
        clipped = sum(np.sum(part**2, axis=(0, 1)) for part in (first, rest)) / extremes.shape[1]
        return sensitivity[1] @ steps**2 / 12 + exposure @ clipped / max(pixels / _PEAK_PIXELS, 1)

    best = min(itertools.product(_SHRINKAGES, _MARGINS), key=noise)
    return anchor + sides[:, 0] * extent(0, *best)[:, 0]


def _bounds(node: ir.Node | None, low: Array, high: Array) -> Array:
    """What the values cannot pass. A tensor that was never negative is taken to stay so."""
    least, greatest = 0.0 if low.min() >= 0 else -np.inf, np.inf
    if isinstance(node, ir.Layer) and node.activation.is_identity:
        least, greatest = max(least, node.value_range[0]), node.value_range[1]
    bounds = np.outer([least, greatest], np.ones(len(low)))
    if isinstance(node, ir.Layer):
        possible = _image(node.activation, len(low))
        bounds = np.stack([np.maximum(bounds[0], possible[0]), np.minimum(bounds[1], possible[1])])
    return np.stack([np.minimum(bounds[0], low), np.maximum(bounds[1], high)])


def _image(activation: ir.Activation, channels: int) -> Array:
    ends = np.array([-1e30, 1e30])
    if activation.function is not None:
        values = np.nan_to_num(activation.function(np.concatenate([-_PROBES, _PROBES])))
        ends = np.clip([values.min(), values.max()], *ends)
    rest = replace(activation, function=None, slope=None)
    return np.sort(rest(np.outer(ends, np.ones(channels))), axis=0)

"""The `choose-ranges` pass."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass

from .ranges import bounds_of, envelope, estimate_spans, sensitivity_of
from .sampling import check_positive
from .widths import Tails

#: The candidates for how far a channel's range is drawn toward the typical one of its tensor.
_SHRINKAGES = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2)
#: The candidates for a range's margin. The unit is the distance from a channel's median extreme
#: to its greatest one.
_MARGINS = (-0.6, -0.4, -0.2, 0.0, 0.25, 0.5, 1.0, 2.0)
_NARROW_MARGIN = 0.25
#: A small output has too few extremes to validate a margin on, so it gets at least this one.
_TAIL_MARGIN = 0.5
#: With one sample there is nothing to validate on, so the range is this many times its extremes.
_BLIND_MARGIN = 2.0
#: A clipped peak counts for this many pixels, since its neighbours are often clipped too.
_PEAK_PIXELS = 1.5
#: Only this many of the most extreme samples count. Milder ones cannot be clipped by much.
_RANKS = 48
#: A channel that has shown few values may yet show far larger ones. Its tensor's range is stretched
#: for as long as that causes less than this share of the average tensor's noise, or than its share
#: of a ratio of noise to signal of 40 dB.
_INSURANCE, _HARMLESS, _FEW_VALUES, _MOST_STRETCH = 0.25, 1e-4, 2048, 16
#: A tail whose bounds are this close is a score.
_SCORE_WIDTH = 2


@dataclass(frozen=True)
class ChooseRanges(Pass):
    """Choose each channel's range by the error that it causes at the outputs, on unseen samples.

    A channel's own extremes overfit, so its range is drawn toward the tensor's, the more so the
    less the outputs depend on it. How far, and with what margin, is cross-validated for each
    tensor: every sample is clipped by the range of all the others.

    samples: how many to run at most. By default 512, or more for a small model.
    """

    name = "choose-ranges"

    samples: int | None = None

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        return estimate_spans(graph, self.samples, partial(_estimate, graph))


def _estimate(graph: Graph, extremes: dict[str, Array]) -> dict[str, Array]:
    spans, bounds, noises, tails = {}, {}, {}, Tails(graph)
    for name, seen in extremes.items():
        tensor, (low, high) = graph[name], envelope(seen)
        sensitivity, pixels = sensitivity_of(tensor, high - low), tensor.size // tensor.channels
        bounds[name] = bounds_of(graph, name, np.stack([low, high]))
        is_tail = tails.include([name])
        margin = _TAIL_MARGIN if is_tail and seen.shape[1] * pixels < _FEW_VALUES else -1
        spans[name] = best_span(seen.astype(np.float64), bounds[name], sensitivity, pixels, margin)
        if is_tail:
            # A score keeps its bounds, however low the samples scored.
            if np.ptp(bounds[name], axis=0).max() <= _SCORE_WIDTH:
                spans[name] = bounds[name]
        elif tensor.quantizer is None:
            noises[name] = sensitivity @ np.ptp(spans[name], axis=0) ** 2
    total = sum(noise[1] for noise in noises.values())
    measured = all(graph[name].sensitivity is not None for name in noises)
    allowance = max(_INSURANCE * total, measured * _HARMLESS * 12 * 255**2) / max(len(noises), 1)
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


def best_span(
    extremes: Array, bounds: Array, sensitivity: Array, pixels: int, least_margin: float = -1
) -> Array:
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
    exposure = np.maximum(sensitivity[0], 1e-60 * sensitivity[0].max() or 1)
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

    margins = [margin for margin in _MARGINS if margin >= least_margin]
    best = min(itertools.product(_SHRINKAGES, margins), key=noise)
    return anchor + sides[:, 0] * extent(0, *best)[:, 0]

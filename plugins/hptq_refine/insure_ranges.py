"""The `insure-ranges` pass."""

from dataclasses import dataclass

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Graph, Tensor
from hptq_tvm.pipeline import Pass, fitting_samples

from .copies import is_copy
from .perturbation import perturbed
from .ranges import (
    bounds_of,
    extremes_of,
    sensitivity_of,
    settled_spans,
    span_of,
    union,
    whole_range,
    with_spans,
)
from .sampling import FEW_SAMPLES
from .widths import Tails

#: An input gets one range for all channels if that costs at most a bit, or leaves this ratio of
#: noise to signal: 43 dB, about what 8 bits give a normal distribution.
_ONE_BIT, _HARMLESS = 4, 5e-5
#: Otherwise its quiet channels are widened until its noise has grown by at most this factor.
_INPUT_GROWTH = 3
#: A channel that a clamp mostly shuts costs little to round, but a wide range still takes
#: resolution from the weights that read it. So this share of its clamped values counts too.
_CLAMPED_SHARE = 0.03
#: No channel is widened further than this share of the tensor's whole range beyond that range.
_BEYOND = 0.5
#: The last maps of an ImageNet model show this many values a channel in 24 samples, and need the
#: whole `level`. With 16 times the values, half of it keeps the benchmark models from clipping.
_FEW_VALUES, _DOUBT_POWER = 1200, 0.25
#: Perturbed samples pass a sound range by up to about this share of it, which is ignored. At twice
#: that they are followed in full. Ignoring 0.6 cost 3 dB on pictures unlike the calibration's.
_USUAL = 0.3


@dataclass(frozen=True)
class InsureRanges(Pass):
    """Widen the channels that were quiet in calibration to what their inputs could make them do.

    An input's channel gets the whole input's range, as far as the weights say that it is in the
    same units. Perturbed samples then show how far the channels behind it can move. Last, a channel
    that still causes little noise is widened until it causes its share, which costs little.

    samples: how many perturbed samples to run.
    level: the noise up to which a channel is widened, over the mean of its tensor's channels. A
    tensor that has shown many values gets less.
    """

    name = "insure-ranges"
    only_in_turn = True

    samples: int = 16
    level: float = 1.0

    def __post_init__(self) -> None:
        if self.samples < 0 or self.level < 0:
            raise HptqError(
                f"{self.name} takes no negative samples or level, not {self.samples} and"
                f" {self.level}."
            )

    def apply(self, graph: Graph) -> Graph:
        graph = with_spans(graph)
        if graph.made_up:  # The file's own ranges hold for every channel.
            return graph
        spans = {n: span_of(t) for n, t in graph.tensors.items() if not is_copy(graph.producer(n))}
        free = [n for n in spans if graph[n].quantizer is None and not graph.index_count(n)]
        inner = [name for name in free if (node := graph.producer(name)) and node.inputs]
        spans |= {name: _input_span(graph[name]) for name in free if not graph.producer(name)}
        reached = dict(spans)
        for _, trace in perturbed(settled_spans(graph, spans), self.samples):
            for name in inner:
                reached[name] = union(reached[name], extremes_of(trace[name]))
        tails, count = Tails(graph), len(fitting_samples())
        most = max(FEW_SAMPLES / count, 1) ** 2  # Only a vector shows few enough values for it.
        for name in inner:
            tensor, limits = graph[name], _limits(graph, name)
            spans[name] = np.clip(_surprised(spans[name], reached[name]), *limits)
            if not tails.include([name]):
                widths = np.ptp(spans[name], axis=0)
                every, unclamped = sensitivity_of(tensor, widths)
                costs = unclamped + _CLAMPED_SHARE * every
                values = count * tensor.size / tensor.channels
                doubt = min((_FEW_VALUES / values) ** _DOUBT_POWER, most)
                noise = self.level * doubt * np.mean(costs * widths**2)
                spans[name] = _widened(spans[name], _widths_at(noise, costs), limits)
        return settled_spans(graph, spans)


def _surprised(span: Array, reached: Array) -> Array:
    """The span, moved to what perturbed samples reached where that is far beyond it."""
    beyond = np.abs(reached - span)
    taken = np.clip(2 * (beyond - _USUAL * np.ptp(span, axis=0)), 0, beyond)
    return span + np.array([[-1], [1]]) * taken


def _limits(graph: Graph, name: str) -> Array:
    span = span_of(graph[name])
    whole = whole_range(span)
    reach = whole + _BEYOND * np.array([[-1], [1]]) * np.ptp(whole, axis=0)
    return np.clip(reach, *bounds_of(graph, name, span))


def _widths_at(noise: float, costs: Array) -> Array:
    """The widths at which each channel causes this noise."""
    return np.sqrt(np.divide(noise, costs, out=np.full(len(costs), np.inf), where=costs > 0))


def _widened(span: Array, widths: Array, limits: Array) -> Array:
    """Each channel grows to its width, on both sides alike until it meets a limit."""
    widths = np.minimum(widths, np.ptp(limits, axis=0))
    low = np.clip(span.mean(axis=0) - widths / 2, limits[0], limits[1] - widths)
    grown = union(span, np.stack([np.maximum(low, limits[0]), low + widths]))
    return np.where(widths > np.ptp(span, axis=0), grown, span)


def _input_span(tensor: Tensor) -> Array:
    span = span_of(tensor)
    whole, widths = whole_range(span), np.ptp(span, axis=0)
    costs = sensitivity_of(tensor, widths)[0] / (12 * 255**2)
    noises = costs * widths**2
    if costs @ np.ptp(whole, axis=0) ** 2 <= max(_ONE_BIT * noises.sum(), _HARMLESS):
        return whole
    # The noise of the channels that carry the signal, however few they are.
    loud = noises @ noises / (noises.sum() or 1)
    options = (_widened(span, _widths_at(loud / 2**n, costs), whole) for n in range(16))
    most = _INPUT_GROWTH * noises.sum()
    return next((x for x in options if costs @ np.ptp(x, axis=0) ** 2 <= most), span)

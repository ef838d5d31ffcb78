"""The passes that trade a channel's own resolution for that of the weights round it."""

from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Conv, Graph
from hptq_tvm.pipeline import Pass

from .lattices import weight_steps
from .ranges import span_of, with_spans
from .rescale import rescale
from .scale_groups import ScaleGroups
from .step_sizes import TOP_CODE, exposure, group_noise, variances

#: A weight errs alike at neighbouring pixels, so its noise averages out less than a value's.
_COHERENCE = 2

#: Neighbouring pixels of a picture are alike, so weight errors there do not average out.
_PICTURE_GAIN = 8
#: A step that float32 has left this far under a power of two is that power.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class BalanceChannels(Pass):
    """Widen the range of a channel whose consumers' weights are lost beside larger ones.

    A factor `t` multiplies the channel's own rounding noise by `t**2`, and divides that of the
    weights that read it by as much. Each channel takes the factor at which the two are equal.
    """

    name = "balance-channels"

    def apply(self, graph: Graph) -> Graph:
        scaling = ScaleGroups(graph := with_spans(graph))
        root = scaling.scales.root
        weight_noise, room = np.zeros(scaling.count), np.full(scaling.count, np.inf)  # by group
        for conv in graph.of_type(Conv):
            read, (noise, largest) = root[scaling.of(conv.input)], _columns(graph, conv)
            np.add.at(weight_noise, read, noise * _COHERENCE)
            np.minimum.at(room, read, 1 / np.maximum(largest, 1e-30))
        for layer in graph.of_type(ir.Layer):
            if (
                bound := layer.activation.high
            ) is not None:  # inside the grid it costs instructions
                top = np.maximum(span_of(graph[layer.output])[1], 1e-30)
                np.minimum.at(room, root[scaling.of(layer.output)], bound / top)
        rounding = group_noise(scaling)
        ratio = np.divide(weight_noise, rounding, out=np.ones(scaling.count), where=rounding > 0)
        factors = np.maximum(np.minimum(ratio**0.25, room), 1)
        return rescale(scaling, scale=np.where(scaling.scales.free, factors[root], 1))


def _columns(graph: Graph, conv: Conv) -> tuple[Array, Array]:
    """By input channel: the noise that its weights cause, and their greatest share of a range."""
    peaks = np.abs(conv.weight).max(axis=(1, 2))
    ranges = peaks.max(axis=1, keepdims=True).astype(np.float64)
    shares = (peaks / np.maximum(ranges, 1e-30)).reshape(conv.groups, -1, peaks.shape[1])
    by_output = exposure(graph[conv.output]) * (ranges[:, 0] / TOP_CODE) ** 2 / 12
    by_input = by_output.reshape(conv.groups, -1).sum(axis=1).repeat(peaks.shape[1])
    return by_input * conv.window.taps * variances(graph[conv.input]), shares.max(axis=1).ravel()


@dataclass(frozen=True)
class FillWeights(Pass):
    """Widen a channel's range a little, where that lets its weights take the next finer step.

    A channel has one free scale, so either its values or its weights can fill their range exactly.
    Each channel takes whichever leaves less noise. Weights that a quantized file has rounded then
    keep their codes, if the channels that they read share a scale.
    """

    name = "fill-weights"

    def apply(self, graph: Graph) -> Graph:
        scaling = ScaleGroups(graph := with_spans(graph))
        root = scaling.scales.root
        # These three go by scale group. The first layer that reads or writes a group settles it.
        rounding = group_noise(scaling)
        factors, unsettled = np.ones(scaling.count), scaling.scales.free
        for conv in graph.of_type(Conv):
            own, read = root[scaling.of(conv.output)], root[scaling.of(conv.input)]
            unsettled[read] = False
            factor, noise, left = _finer_step(graph, conv, factors[read])
            pays = (rounding[own] + left) * factor**2 < rounding[own] + noise
            if conv.activation.high is not None:  # a bound inside the grid costs instructions
                pays &= factor * span_of(graph[conv.output])[1] <= conv.activation.high
            chosen = pays & unsettled[own]
            factors[own[chosen]], unsettled[own] = factor[chosen], False
        return rescale(scaling, scale=factors[root])


def _finer_step(graph: Graph, conv: Conv, input_factors: Array) -> tuple[Array, Array, Array]:
    """By channel: a factor from 1 to 2, and the noise that the weights cause without and with it.

    At that factor they fit half their present step, or keep the codes that their file gave them.
    """
    x, y, spread = graph[conv.input], graph[conv.output], conv.spread(input_factors)
    peaks = (np.abs(conv.weight).max(axis=(1, 2), keepdims=True) * spread).max(axis=3)
    needed = np.maximum(peaks.ravel(), 1e-30) / TOP_CODE
    step = 2 ** np.ceil(np.log2(needed))
    variance = conv.spread(variances(x) / input_factors**2).sum(axis=(1, 2, 3)) * conv.window.taps
    noise = exposure(y) * (_PICTURE_GAIN if x.exact else 1) * variance * step**2 / 12
    own = weight_steps(conv.weight * spread) if graph.was_quantized else np.zeros(len(step))
    carrying = np.exp2(np.log2(np.where(own > 0, own, 1) * (1 + _ROUNDING)) % 1) / (1 + _ROUNDING)
    return np.where(own > 0, carrying, 2 * needed / step), noise, np.where(own > 0, 0, noise / 4)

"""The steps that channels need, the exponents that come closest, and the noise that is left."""

import math

import numpy as np

from hptq_tvm.ir import Array, Tensor

from .copies import is_copy
from .ranges import sensitivity_of, span_of
from .scale_groups import ScaleGroups

#: A span is an estimate: clipping this little of it is better than doubling the step.
_TOLERANCE = 0.97
_IDLE_STEP = 2.0**-24  # for a tensor that is always zero
#: A channel's step is no finer than this share of the coarsest in its grid group, unless it would
#: then cause more than the second share of that group's greatest noise.
_FINEST, _UNHEARD = 2.0**-20, 2.0**-16

TOP_CODE = 127
#: A span is taken to reach six standard deviations to each side.
_DEVIATIONS_A_SPAN = 12


def spans(scaling: ScaleGroups) -> Array:
    """The low and the high end of every channel of the graph."""
    return np.concatenate([span_of(tensor) for tensor in scaling.graph.tensors.values()], axis=1)


def noise_weights(scaling: ScaleGroups) -> Array:
    """For every channel, the outputs' noise-to-signal ratio for each unit of its squared step."""
    graph, weights = scaling.graph, []
    for name, tensor in graph.tensors.items():
        low, high = span_of(tensor)
        exact = tensor.quantizer is not None or is_copy(graph.producer(name))
        weights.append(sensitivity_of(tensor, high - low)[1] * (0 if exact else 1 / 12))
    return np.concatenate(weights)


def signed_groups(scaling: ScaleGroups, negative: Array) -> Array:
    """For every channel, whether its grid group has one of the `negative` channels."""
    signed = np.zeros(scaling.count, bool)
    for group in scaling.grid_groups:
        channels = scaling.of(*group)
        signed[channels] = negative[channels].any()
    return signed


def needed_steps(low: Array, high: Array, signed: Array | bool) -> Array:
    """The finest 8-bit steps that hold these spans."""
    return np.where(signed, np.maximum(high / 127, -low / 128), high / 255)


def covering_exponent(steps: Array) -> int:
    return math.ceil(math.log2(steps.max() * _TOLERANCE or _IDLE_STEP))


def group_exponents(scaling: ScaleGroups, steps: Array, fixed: Array) -> Array:
    """An exponent for every channel, which is the same within a grid group.

    A channel's real step is its scale group's scale times 2 to its grid group's exponent. Where a
    scale group runs through several grid groups, as along a residual chain, each of those in turn
    takes the exponent that adds the least noise, to itself and to those before it.
    """
    weights, exponents = noise_weights(scaling), np.zeros(scaling.count)
    # These go by scale group. The noise so far is `cost * scale**2`.
    scales, costs = np.zeros((2, scaling.count))
    for group in scaling.grid_groups:
        channels = scaling.of(*group)
        classes, member = np.unique(scaling.scales.root[channels], return_inverse=True)
        step, weight = np.zeros(len(classes)), np.bincount(member, weights[channels])
        np.maximum.at(step, member, steps[channels])
        if fixed[classes].any():
            exponent = covering_exponent(step[fixed[classes]])
        else:
            exponent = _cheapest_exponent(step, weight, scales[classes], costs[classes])
        scales[classes] = np.maximum(scales[classes], step / 2.0**exponent)
        costs[classes] += weight * 4.0**exponent
        exponents[channels] = exponent
    return exponents


def _cheapest_exponent(step: Array, weight: Array, scale: Array, cost: Array) -> int:
    tied = (scale > 0) & (step > 0)
    if not tied.any():
        return covering_exponent(step)
    wishes = np.log2(step[tied] / scale[tied])
    candidates = np.arange(math.ceil(wishes.max()), math.floor(wishes.min()) - 1, -1.0)[:, None]
    noise = (cost + weight * 4**candidates) * np.maximum(scale, step / 2**candidates) ** 2
    return int(candidates[noise.sum(axis=1).argmin(), 0])


def fitting_scales(scaling: ScaleGroups, steps: Array, exponents: Array) -> Array:
    """For every channel, the least scale at which its whole scale group fits."""
    graph, steps = scaling.graph, steps.copy()
    for group in scaling.grid_groups:
        channels = scaling.of(*group)
        own, costs = steps[channels], np.concatenate([_reach(graph[name]) for name in group])
        unheard = np.sqrt(_UNHEARD * np.max(costs * own**2) / np.maximum(costs, 1e-200))
        steps[channels] = np.maximum(own, np.minimum(own.max() * _FINEST, unheard))
    scales = scaling.scales.greatest(steps / 2**exponents)
    return np.where(scales > 0, scales, 1)


def _reach(tensor: Tensor) -> Array:
    return sensitivity_of(tensor, np.ptp(span_of(tensor), axis=0))[0]


def exposure(tensor: Tensor) -> Array:
    """For each channel, the noise that a unit of variance before its activation causes."""
    return sensitivity_of(tensor, np.ptp(span_of(tensor), axis=0))[1]


def variances(tensor: Tensor) -> Array:
    """From what the samples showed, where that is known: a span also has room for others."""
    seen = span_of(tensor) if tensor.extremes is None else tensor.extremes[0]
    return (np.ptp(seen, axis=0) / _DEVIATIONS_A_SPAN) ** 2


def group_noise(scaling: ScaleGroups) -> Array:
    """At the first channel of each scale group, the noise that rounding the scale group causes."""
    low, high = spans(scaling)
    steps = needed_steps(low, high, signed_groups(scaling, low < 0))
    return np.bincount(scaling.scales.root, noise_weights(scaling) * steps**2, scaling.count)

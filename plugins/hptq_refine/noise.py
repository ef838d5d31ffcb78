"""Estimates of rounding noise at the outputs, from spans and sensitivities alone."""

from __future__ import annotations

import numpy as np

from hptq_tvm.ir import Array, Tensor

from .ranges import sensitivity_of, span_of
from .scale_groups import ScaleGroups
from .step_sizes import needed_steps, noise_weights, signed_groups, spans

TOP_CODE = 127
#: A span is taken to reach six standard deviations to each side.
_DEVIATIONS_A_SPAN = 12


def exposure(tensor: Tensor) -> Array:
    """For each channel, the noise that a unit of variance before its activation causes."""
    return sensitivity_of(tensor, np.ptp(span_of(tensor), axis=0))[1]


def variances(tensor: Tensor) -> Array:
    return (np.ptp(span_of(tensor), axis=0) / _DEVIATIONS_A_SPAN) ** 2


def class_noise(scaling: ScaleGroups) -> Array:
    """At the first channel of each scale group, the noise that rounding the scale group causes."""
    low, high = spans(scaling)
    steps = needed_steps(low, high, signed_groups(scaling, low < 0))
    return np.bincount(scaling.scales.root, noise_weights(scaling) * steps**2, scaling.count)

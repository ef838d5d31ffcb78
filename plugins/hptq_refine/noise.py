"""Estimates of rounding noise at the outputs, from spans and sensitivities alone."""

from __future__ import annotations

import numpy as np

from hptq_tvm.ir import Array, Tensor

from .ranges import sensitivity_of, span_of
from .scale_groups import Ties
from .step_sizes import needed_steps, noise_weights, signed_families, spans

TOP_CODE = 127
_DEVIATIONS_A_SPAN = 12


def exposure(tensor: Tensor) -> Array:
    """For each channel, the noise that a unit of variance before its activation causes."""
    return sensitivity_of(tensor, np.ptp(span_of(tensor), axis=0))[1]


def variances(tensor: Tensor) -> Array:
    return (np.ptp(span_of(tensor), axis=0) / _DEVIATIONS_A_SPAN) ** 2


def class_noise(ties: Ties) -> Array:
    """At the first channel of each scale class, the noise that rounding the class causes."""
    low, high = spans(ties)
    steps = needed_steps(low, high, signed_families(ties, low < 0))
    return np.bincount(ties.scales.root, noise_weights(ties) * steps**2, ties.count)

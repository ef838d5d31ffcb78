"""What a threshold search can minimize. `hookspecs.hptq_error_metrics` gives the signature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hptq_tvm.ir import Array

ErrorMetric = Callable[[Array, Array, Array], Array]

#: As many as an 8-bit grid has codes.
_KL_BINS = 256


def mse(values: Array, rounded: Array, counts: Array) -> Array:
    error = rounded - values
    return np.einsum("...i,...i,...i->...", error, error, counts) / counts.sum(axis=-1)


def mae(values: Array, rounded: Array, counts: Array) -> Array:
    return lp(values, rounded, counts, p=1)


def lp(values: Array, rounded: Array, counts: Array, p: float = 3) -> Array:
    error = np.abs(rounded - values)
    # Taking the largest error out keeps a high power from underflowing to a tie.
    unit = np.maximum(error.max(axis=-1), np.finfo(float).tiny)
    return unit * np.average((error / unit[..., None]) ** p, axis=-1, weights=counts) ** (1 / p)


def kl(values: Array, rounded: Array, counts: Array) -> Array:
    """The Kullback-Leibler divergence of the rounded values' histogram from the values' own."""
    reach = np.maximum(np.abs(values).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    rows = np.arange(reach.size).reshape(reach.shape)

    def shares(x: Array) -> Array:
        bins = np.floor((np.clip(x / reach, -1, 1) + 1) * (_KL_BINS - 2) / 2 + 0.5).astype(int)
        totals = np.bincount((rows * _KL_BINS + bins).ravel(), counts.ravel(), rows.size * _KL_BINS)
        # Half a count in every bin keeps the divergence finite.
        smoothed = totals.reshape(*reach.shape[:-1], _KL_BINS) + 0.5
        return smoothed / smoothed.sum(axis=-1, keepdims=True)

    exact = shares(values)
    return (exact * np.log(exact / shares(rounded))).sum(axis=-1)


def no_clipping(values: Array, rounded: Array, counts: Array) -> Array:
    """The largest error, which is least on the finest grid that reaches every value."""
    return np.abs(rounded - values).max(axis=-1)


ERROR_METRICS: dict[str, ErrorMetric] = {
    "mse": mse,
    "mae": mae,
    "lp": lp,
    "kl": kl,
    "no-clipping": no_clipping,
}

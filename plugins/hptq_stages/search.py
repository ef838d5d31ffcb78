"""The search for a power-of-two threshold on a histogram or on weights, and what it minimizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hptq_tvm import plugins
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Quantizer, Statistics

from .stage import PaperStage

ErrorMetric = Callable[[Array, Array, Array], Array]

#: As many as an 8-bit grid has codes.
_KL_BINS = 256

#: Thresholds stop here, so that every step is a normal float32.
_LEAST_POWER = -100
#: Weights are searched this many at a time, so that the passes over them stay in a level-2 cache.
_CACHED_VALUES = 1 << 15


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


@dataclass(frozen=True)
class ThresholdSearch(PaperStage):
    """The options that both threshold passes have."""

    error: str = "mse"
    n: int = 10
    p: float = 3.0

    def __post_init__(self) -> None:
        if not 0 <= self.n <= 64:
            raise HptqError(f"{self.name}.n cannot be {self.n}: it takes 0 to 64 halvings.")
        if not 0 < self.p < math.inf:
            raise HptqError(f"{self.name}.p cannot be {self.p}: it takes a positive number.")
        self.metric()

    def metric(self) -> ErrorMetric:
        metric = plugins.find("hptq_error_metrics", self.error, "error metric")
        return partial(metric, p=self.p) if self.error == "lp" else metric


def best_exponents(
    values: Array,
    counts: Array,
    bits: int,
    signed: bool,
    metric: ErrorMetric,
    n: int,
    paper_peaks: Array | None = None,
) -> Array:
    """For each row, the exponent of the best threshold among `2 t_nc` down to `t_nc / 2**n`.

    `t_nc` itself clips a value that equals it, hence the first. A tie goes to the finer grid.
    With `paper_peaks` this is the paper's Algorithm 1: those give `t_nc`, the search starts there,
    and a tie goes to the coarser grid.
    """
    codes = Quantizer(exponent=0, bits=bits, signed=signed)
    peak = np.abs(values).max(axis=1) if paper_peaks is None else paper_peaks
    doublings, is_better = (1, np.less_equal) if paper_peaks is None else (0, np.less)
    no_clipping_power = np.ceil(np.log2(np.maximum(peak, 2.0**_LEAST_POWER))).astype(np.int32)
    widest = no_clipping_power + doublings - bits + signed
    best, least = widest, np.full(len(values), np.inf)
    for exponents in widest - np.arange(doublings + n + 1, dtype=np.int32)[:, None]:
        step = np.exp2(exponents, dtype=np.float64)[:, None]
        rounded = values * (1 / step)
        rounded += 0.5
        np.clip(np.floor(rounded, out=rounded), codes.lowest, codes.highest, out=rounded)
        rounded *= step
        error = metric(values, rounded, counts)
        best, least = np.where(is_better(error, least), exponents, best), np.fmin(error, least)
    return best


def histogram_points(statistics: Statistics) -> tuple[Array, Array]:
    """The values that stand for a tensor's histogram, and how often each occurs."""
    histogram, used = statistics.histogram, np.flatnonzero(statistics.histogram.counts)
    # Clipping makes the last bin exact where values pile up at a bound, as at ReLU6's.
    values = np.clip(histogram.centers[used], statistics.minimum.min(), statistics.maximum.max())
    return np.append(values, 0), np.append(histogram.counts[used], histogram.zeros).astype(float)


def search_activation(
    statistics: Statistics,
    bits: int = 8,
    metric: ErrorMetric = mse,
    n: int = 10,
    signed: bool | None = None,
    literal: bool = False,
) -> Quantizer:
    """The best grid for a tensor's histogram; by default it is signed only where it must be.

    With `literal`, the search is the paper's Algorithm 1 as it is printed.
    """
    if signed is None:
        signed = bool(statistics.minimum.min() < 0) or bits == 16
    values, counts = histogram_points(statistics)
    if not values.any():
        return Quantizer.for_threshold(1, bits, signed)
    peaks = (
        np.array([max(-statistics.minimum.min(), statistics.maximum.max())], float)
        if literal
        else None
    )
    exponent = best_exponents(values[None], counts[None], bits, signed, metric, n, peaks)
    return Quantizer(exponent=exponent.item(), bits=bits, signed=signed)


def search_weights(
    weight: Array,
    bits: int = 8,
    metric: ErrorMetric = mse,
    n: int = 10,
    per_channel: bool = True,
    literal: bool = False,
) -> Array:
    """The best exponent for each output channel. One without weights takes the layer's finest."""
    rows = weight.reshape(len(weight) if per_channel else 1, -1)
    batch = max(_CACHED_VALUES // rows.shape[1], 1)
    ones, found = np.ones((min(batch, len(rows)), rows.shape[1])), []
    for start in range(0, len(rows), batch):
        values = rows[start : start + batch].astype(np.float64)
        peaks = np.abs(values).max(axis=1) if literal else None
        found.append(best_exponents(values, ones[: len(values)], bits, True, metric, n, peaks))
    exponents, live = np.concatenate(found), rows.any(axis=1)
    exponents[~live] = exponents[live].min() if live.any() else 1 - bits
    return np.broadcast_to(exponents, len(weight)).astype(np.int32)

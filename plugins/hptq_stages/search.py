"""The search for a power-of-two threshold, on a histogram or on weights."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hptq_tvm import plugins
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Quantizer, Statistics
from hptq_tvm.pipeline import Pass

from .errors import ErrorMetric, mse

#: Thresholds stop here, so that every step is a normal float32.
_LEAST_POWER = -100
#: Weights are searched this many at a time, so that the passes over them stay in a level-2 cache.
_CACHED_VALUES = 1 << 15


@dataclass(frozen=True)
class ThresholdSearch(Pass):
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
    values: Array, counts: Array, bits: int, signed: bool, metric: ErrorMetric, n: int
) -> Array:
    """For each row, the exponent of the best threshold among `2 t_nc` down to `t_nc / 2**n`.

    `t_nc` itself clips a value that equals it, hence the first. A tie goes to the finer grid.
    """
    codes = Quantizer(exponent=0, bits=bits, signed=signed)
    peak = np.maximum(np.abs(values).max(axis=1), 2.0**_LEAST_POWER)
    widest = np.ceil(np.log2(peak)).astype(np.int32) + 1 - bits + signed
    best, least = widest, np.full(len(values), np.inf)
    for exponents in widest - np.arange(n + 2, dtype=np.int32)[:, None]:
        step = np.exp2(exponents, dtype=np.float64)[:, None]
        rounded = values * (1 / step)
        rounded += 0.5
        np.clip(np.floor(rounded, out=rounded), codes.lowest, codes.highest, out=rounded)
        rounded *= step
        error = metric(values, rounded, counts)
        best, least = np.where(error <= least, exponents, best), np.fmin(error, least)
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
) -> Quantizer:
    """The best grid for a tensor's histogram; by default it is signed only where it must be."""
    if signed is None:
        signed = bool(statistics.minimum.min() < 0) or bits == 16
    values, counts = histogram_points(statistics)
    if not values.any():
        return Quantizer.for_threshold(1, bits, signed)
    exponent = best_exponents(values[None], counts[None], bits, signed, metric, n)
    return Quantizer(exponent=exponent.item(), bits=bits, signed=signed)


def search_weights(
    weight: Array, bits: int = 8, metric: ErrorMetric = mse, n: int = 10, per_channel: bool = True
) -> Array:
    """The best exponent for each output channel. One without weights takes the layer's finest."""
    rows = weight.reshape(len(weight) if per_channel else 1, -1)
    batch = max(_CACHED_VALUES // rows.shape[1], 1)
    ones, found = np.ones((min(batch, len(rows)), rows.shape[1])), []
    for start in range(0, len(rows), batch):
        values = rows[start : start + batch].astype(np.float64)
        found.append(best_exponents(values, ones[: len(values)], bits, True, metric, n))
    exponents, live = np.concatenate(found), rows.any(axis=1)
    exponents[~live] = exponents[live].min() if live.any() else 1 - bits
    return np.broadcast_to(exponents, len(weight)).astype(np.int32)

"""The `round-weights` pass."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hptq_tvm.ir import Array, Conv, Graph, Level, WeightQuantization
from hptq_tvm.pipeline import Pass

from ._accumulators import least_exponents
from ._moments import Means, Moments, as_matrices
from ._rounding import Metric, best_exponents
from ._sampling import check_positive
from ._sweep import Operands, sweep, swept_samples

#: The covariance of a layer with more inputs than this is too large, and too little known.
_MOST_INPUTS = 4608
_ROWS_AN_INPUT, _LEAST_ROWS, _MOST_ROWS = int(os.environ.get("RI", 64)), 4096, 16384
#: Ridges, in units of inputs / rows. Large layers try only the first.
_DAMPINGS = (1.0, 0.1, 0.01, 10.0)
_SMALL_INPUTS = 1200
_LEAST_DAMPING = 1e-4  # float32 moments are no more exact


@dataclass(frozen=True)
class RoundWeights(Pass):
    """Round each layer's weights so that their errors cancel at its output, as in GPTQ.

    Layers go in order, and each sees the quantized inputs that it will get. With `refit`, its
    weights first move, by least squares, to undo what they can of the errors of earlier layers.
    A layer keeps its nearest codes unless the new ones do better on the samples held aside.
    """

    name = "round-weights"
    needs = Level.QUANTIZED

    samples: int = 256
    refit: bool = True

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        samples = swept_samples(graph, self.samples)
        return sweep(graph, samples, partial(self._fit, graph), "Rounding weights")

    def _fit(
        self, graph: Graph, conv: Conv, operands: Iterable[Operands], count: int
    ) -> WeightQuantization:
        assert conv.quantization is not None
        least, inputs = least_exponents(graph, conv), conv.weight[0].size
        exponents = np.maximum(conv.quantization.exponents, least)
        chosen = WeightQuantization.nearest(conv.weight, exponents, conv.quantization.bits)
        rows = min(max(_ROWS_AN_INPUT * inputs, _LEAST_ROWS), _MOST_ROWS)
        means = Means(graph, conv)
        moments = Moments(graph, conv, count, rows) if inputs <= _MOST_INPUTS else None
        for sample in operands:
            means.add(sample)
            if moments:
                moments.add(sample)
        if moments:
            chosen = self._improve(conv, chosen, least, moments)
        return replace(chosen, bias_correction=means.correction(chosen.values))

    def _improve(
        self, conv: Conv, nearest: WeightQuantization, least: Array, moments: Moments
    ) -> WeightQuantization:
        covariance, cross = moments.covariances()
        if (aside := moments.held_aside()) is None or not np.isfinite(covariance).all():
            return nearest
        x, error = aside
        weight = as_matrices(conv, conv.weight)
        metric, change = _regress(covariance, cross, moments.count, x, error)
        ideal = weight + change if self.refit else weight
        fitted = _round(conv, ideal, metric, nearest, least)

        def miss(option: WeightQuantization) -> float:
            return _power(error - x @ (as_matrices(conv, option.values) - weight))

        return min(nearest, fitted, key=miss)


def _power(values: Array) -> float:
    return float(np.square(values, dtype=np.float64).sum())


def _regress(
    covariance: Array, cross: Array, rows: int, x: Array, error: Array
) -> tuple[Metric, Array]:
    """The ridge regression of the error on the inputs that best predicts the rows held aside."""
    inputs = covariance.shape[1]

    def attempt(damping: float) -> tuple[float, Metric, Array]:
        metric = Metric(covariance, max(damping * inputs / rows, _LEAST_DAMPING))
        change = metric.solve(cross)
        predicted = x @ change
        trust = np.clip(np.sum(predicted * error, dtype=float) / (_power(predicted) or 1), 0, 1)
        return _power(error - trust * predicted), metric, change * np.float32(trust)

    dampings = _DAMPINGS if inputs <= _SMALL_INPUTS else _DAMPINGS[:1]
    return min(map(attempt, dampings), key=lambda result: result[0])[1:]


def _round(
    conv: Conv, ideal: Array, metric: Metric, nearest: WeightQuantization, least: Array
) -> WeightQuantization:
    limit, exponents = 1 << (nearest.bits - 1), nearest.exponents.reshape(conv.groups, -1)
    if np.ptp(exponents):  # one exponent for the whole layer may be the user's wish
        candidates = np.maximum(np.add.outer([0, 1, -1], exponents), least.reshape(exponents.shape))
        exponents = best_exponents(ideal, metric.variances, candidates, limit)
    codes = metric.round(ideal / np.exp2(exponents, dtype=np.float32)[:, None], limit)
    return WeightQuantization(
        codes=np.ascontiguousarray(codes.mT, np.int8).reshape(conv.weight.shape),
        exponents=exponents.ravel().astype(np.int32),
        bits=nearest.bits,
    )

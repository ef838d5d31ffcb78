"""Least squares and error-aware rounding, on stacks of matrices of (group, input, output)."""

from dataclasses import replace

import numpy as np

from hptq_stages import search_weights
from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .ranges import sensitivity_of

#: Inputs go in blocks of this many, so that most of the work is in matrix products.
_BLOCK = 64
_LEAST_DAMPING = 1e-4  # covariances in float32 are no more exact
#: This leaves room in an accumulator for what rounding and bias correction add.
_MARGIN = 1.05
#: An 8-bit weight moves a sum by up to about this share of its range.
_POLE_MARGIN = 0.02
#: A search for a weight's step goes as far down as `best` lets `weight-thresholds` go.
_HALVINGS = 3


def with_nearest_weights(conv: ir.Conv, bits: int, by_channel: bool = True) -> ir.Conv:
    exponents = search_weights(conv.weight, bits, n=_HALVINGS, per_channel=by_channel)
    return replace(conv, quantization=ir.WeightQuantization.nearest(conv.weight, exponents, bits))


def weight_noise(graph: Graph, conv: ir.Conv) -> float:
    """What rounded weights add at the outputs, if the inputs were uncorrelated and had no mean."""
    squares = (conv.weight - conv.quantized_weight) ** 2
    variances = conv.response_to(graph[conv.input].observed.variance, squares)
    seen = graph[conv.output].observed
    return float(sensitivity_of(graph[conv.output], seen.maximum - seen.minimum)[1] @ variances)


class OutputError:
    """The output error that a change `d` of the weights causes: `d.T @ (covariance + ridge) @ d`.

    The ridge is `damping` times the mean variance. It stands for inputs that no sample has shown.
    """

    def __init__(self, covariance: Array, damping: float) -> None:
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        # The inputs that vary most are rounded first, while many are left to make up for them.
        self._order = np.argsort(variances.mean(axis=0), kind="stable")
        mean = variances.mean(axis=1, keepdims=True).clip(min=0)
        ridge = np.where(mean > 0, max(damping, _LEAST_DAMPING) * mean, 1)
        self.variances = variances + ridge
        damped = covariance.take(self._order, axis=1).take(self._order, axis=2)
        np.einsum("gii->gi", damped)[:] += ridge
        self._factor = np.linalg.cholesky(damped)

    def solve(self, right: Array) -> Array:
        """The change of the weights whose covariance with the inputs is `right`."""
        half = _substitute(self._factor, right[:, self._order], lower=True)
        return _substitute(self._factor.mT, half, lower=False)[:, np.argsort(self._order)]

    def round(self, ideal: Array, limit: int) -> Array:
        """Integers from `-limit` to `limit - 1`, each making up for the errors of those before.

        This is GPTQ. With the metric `L @ L.T`, the error is the sum over `j` of
        `(sum over i >= j of L[i, j] * d[i])**2`, so from the last input down, `d[j]` is chosen to
        cancel its term.
        """
        ideal, factor = ideal[:, self._order], self._factor
        codes, errors = np.empty_like(ideal), np.zeros_like(ideal)
        for stop in range(ideal.shape[1], 0, -_BLOCK):
            block = slice(max(stop - _BLOCK, 0), stop)
            pivots = np.diagonal(factor[:, block, block], axis1=1, axis2=2)[..., None]
            wanted = ideal[:, block] + factor[:, stop:, block].mT @ errors[:, stop:] / pivots
            feedback = np.ascontiguousarray(factor[:, block, block].mT / pivots)
            for j in reversed(range(stop - block.start)):
                row = block.start + j
                value = wanted[:, j] + (feedback[:, j, None] @ errors[:, block])[:, 0]
                codes[:, row] = np.minimum(np.maximum(np.rint(value), -limit), limit - 1)
                errors[:, row] = ideal[:, row] - codes[:, row]
        return codes[:, np.argsort(self._order)]


def _substitute(triangle: Array, right: Array, lower: bool) -> Array:
    """Solve a triangular system by blocks; numpy has only the general solver, which is cubic."""
    result, starts = np.zeros_like(right), range(0, right.shape[1], _BLOCK)
    for start in starts if lower else reversed(starts):
        block = slice(start, start + _BLOCK)
        known = slice(0, start) if lower else slice(start + _BLOCK, None)
        rest = right[:, block] - triangle[:, block, known] @ result[:, known]
        result[:, block] = np.linalg.inv(triangle[:, block, block]) @ rest
    return result


def best_exponents(weight: Array, variances: Array, candidates: Array, limit: int) -> Array:
    """Among `candidates` of (candidate, group, output), those whose rounding errs least."""
    errors = []
    for exponents in candidates:
        steps = np.exp2(exponents, dtype=np.float32)[:, None]
        ideal = weight / steps
        missed = ideal - np.clip(np.rint(ideal), -limit, limit - 1)
        errors.append((variances[:, None] @ missed**2)[:, 0] * np.exp2(2.0 * exponents))
    return np.take_along_axis(candidates, np.argmin(errors, axis=0)[None], axis=0)[0]


def least_exponents(graph: Graph, conv: ir.Conv) -> Array:
    """The finest weight steps that a 32-bit accumulator allows.

    Lowering rounds a channel afresh if its step is finer, which undoes any careful rounding.
    """
    x = graph[conv.input].grid
    reach = x.magnitude * x.step * np.abs(conv.weight).sum(axis=(1, 2, 3), dtype=np.float64)
    reach += np.abs(conv.bias)
    if conv.residual:
        reach += graph[conv.residual].grid.threshold
    least = np.ceil(np.log2(np.maximum(_MARGIN * reach / ir.INT32_MAX, 2.0**-100))) - x.exponent
    return np.maximum(least, -100).astype(np.int32)


def is_near_a_pole(graph: Graph, conv: ir.Conv) -> bool:
    """Whether the layer ends in a function, like a logarithm, that fails just outside its domain.

    The smallest values then matter most, and a fit or a bias that serves the mean ruins them.
    """
    function, statistics = conv.activation.function, graph[conv.output].statistics
    if function is None or statistics is None or statistics.domain is None:
        return False
    low, high = statistics.domain.min(), statistics.domain.max()
    margin = _POLE_MARGIN * (high - low)
    inside, around = (function(np.linspace(low - m, high + m, 1024)) for m in (0, margin))
    return not np.abs(around).max() <= 2 * np.abs(inside).max()

"""The passes that fit each layer in turn: `round-weights` and `correct-drift`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Conv, Graph, Level, WeightQuantization
from hptq_tvm.pipeline import Pass

from .gate_moments import GateMoments
from .lattices import are_codes
from .layerwise import LayerInputs, fit_layerwise, layerwise_samples
from .moments import Means, Moments, as_matrices
from .perturbation import perturbed
from .ranges import with_spans
from .rounding import OutputError, best_exponents, is_near_a_pole, least_exponents
from .sampling import check_positive

#: This is a 3x3 window on 512 channels. A larger covariance is too large, and too little known.
_MOST_INPUTS = 4608
#: The windows that a covariance is estimated from: enough for its size, within these limits.
_ROWS_AN_INPUT, _LEAST_ROWS, _MOST_ROWS = 32, 4096, 12288
#: The ridge, in units of inputs / rows. Small layers try these others for the refit too.
_RIDGE, _OTHER_RIDGES, _SMALL_INPUTS = 0.3, (3.0,), 1200
#: The samples held aside support some part of a refit. That part is lowered by this many standard
#: errors, and then taken at this share.
_CAUTION, _STANDARD_ERRORS = 0.7, 1.5


@dataclass(frozen=True)
class RoundWeights(Pass):
    """Round each layer's weights so that their errors cancel at its output, as in GPTQ.

    Layers go in order, and each sees the quantized inputs that it will get. With `refit`, its
    weights first move, by least squares, to undo what they can of the errors of earlier layers.
    A layer keeps its nearest codes unless the new ones do better on the samples held aside.

    A streaming model's layers are fitted on the states that the quantized model gives itself, and
    on up to 16 times the samples. A gate is fitted where it is not saturated.

    samples: how many to run at most. Every eighth is held aside.
    refit: whether the weights may move to undo earlier errors.
    perturbed: how many perturbed samples to add for each real one, so that errors are not pushed
    into inputs that the real ones leave quiet.
    """

    name = "round-weights"
    needs = Level.QUANTIZED

    samples: int = 256
    refit: bool = True
    perturbed: float = 0.125

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)
        if not 0 <= self.perturbed <= 1:
            raise HptqError(f"{self.name}.perturbed takes 0 to 1, not {self.perturbed}.")

    def apply(self, graph: Graph) -> Graph:
        samples = layerwise_samples(graph, self.samples)
        count = math.ceil(self.perturbed * min(len(samples), self.samples))
        made_up = perturbed(with_spans(graph), count)
        samples = replace(samples, made_up=tuple(sample for sample, _ in made_up))
        return fit_layerwise(graph, samples, partial(self._fit, graph), "Rounding weights")

    def _fit(
        self, graph: Graph, conv: Conv, operands: Iterable[LayerInputs], count: int
    ) -> WeightQuantization:
        assert conv.quantization is not None
        least, inputs = least_exponents(graph, conv), conv.weight[0].size
        exponents = np.maximum(conv.quantization.exponents, least)
        chosen = WeightQuantization.nearest(conv.weight, exponents, conv.quantization.bits)
        if is_near_a_pole(graph, conv) or (graph.was_quantized and _is_exact(conv, chosen)):
            return chosen
        rows = min(max(_ROWS_AN_INPUT * inputs, _LEAST_ROWS), _MOST_ROWS)
        means = Means(graph, conv)
        kind = GateMoments if graph.streams and conv.is_gate else Moments
        moments = kind(graph, conv, count, rows) if inputs <= _MOST_INPUTS else None
        for sample in operands:
            means.add(sample)
            if moments:
                moments.add(sample)
        if moments:
            # What undoes earlier errors on made-up samples need not do so on real ones.
            step = replace(self, refit=False) if graph.made_up else self
            chosen = step._improve(conv, chosen, least, moments)
        judge = moments if isinstance(moments, GateMoments) else means
        return replace(chosen, bias_correction=judge.correction(chosen.values))

    def _improve(
        self, conv: Conv, nearest: WeightQuantization, least: Array, moments: Moments
    ) -> WeightQuantization:
        covariance, cross = moments.covariances()
        if (aside := moments.held_aside()) is None or not np.isfinite(covariance).all():
            return nearest
        x, error = aside
        weight = as_matrices(conv, conv.weight)
        ratio = covariance.shape[1] / moments.count
        metric, ideal = OutputError(covariance, _RIDGE * ratio), weight
        if self.refit and cross.any():
            ridges = _OTHER_RIDGES if covariance.shape[1] <= _SMALL_INPUTS else ()
            metrics = [metric, *(OutputError(covariance, ridge * ratio) for ridge in ridges)]
            changes = [option.solve(cross) for option in metrics]
            ideal = weight + trusted_change(changes, x, error, moments.each)
        fitted = _round(conv, ideal, metric, nearest, least)

        def miss(option: WeightQuantization) -> float:
            return _power(error - x @ (as_matrices(conv, option.values) - weight))

        return min(nearest, fitted, key=miss)


def _is_exact(conv: Conv, rounded: WeightQuantization) -> bool:
    """Whether the weights still have the codes that their file gave them."""
    return bool(are_codes(np.ldexp(conv.weight, -rounded.exponents.reshape(-1, 1, 1, 1))).all())


def _power(values: Array) -> float:
    return float(np.square(values, dtype=np.float64).sum())


def trusted_change(changes: list[Array], x: Array, error: Array, rows_a_sample: int) -> Array:
    """The best of some regressions of `error` on `x`, cut down to what these rows bear out.

    The pixels of one sample err together, so each sample counts as one observation, and one with
    a large error counts for less than its square.
    """

    def by_sample(products: Array) -> Array:
        return products.reshape(len(x), -1, rows_a_sample * products.shape[2]).sum((0, 2), float)

    weights = 1 / np.sqrt(by_sample(error * error) + 1e-30)
    best, most = np.zeros_like(changes[0]), 0.0
    for change in changes:
        predicted = x @ change
        agreement, power = (weights * by_sample(predicted * other) for other in (error, predicted))
        if power.sum() > 0:
            slope = agreement.sum() / power.sum()
            doubt = np.linalg.norm(agreement - slope * power) / power.sum()
            trust = np.clip(slope - _STANDARD_ERRORS * doubt, 0, 1)
            if (gain := trust**2 * power.sum()) > most:
                best, most = change * np.float32(_CAUTION * trust), gain
    return best


def _round(
    conv: Conv, ideal: Array, metric: OutputError, nearest: WeightQuantization, least: Array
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


@dataclass(frozen=True)
class CorrectDrift(Pass):
    """Correct each bias in turn, on the quantized activations that its layer really gets.

    That cancels the mean error of all earlier layers too, which `correct-bias` cannot see.

    samples: how many to run at most.
    """

    name = "correct-drift"
    needs = Level.QUANTIZED

    samples: int = 256

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        def correct(conv: Conv, operands: Iterable[LayerInputs], _count: int) -> WeightQuantization:
            assert conv.quantization is not None
            means = Means(graph, conv)
            for sample in operands:
                means.add(sample)
            return replace(
                conv.quantization, bias_correction=means.correction(conv.quantized_weight)
            )

        samples = layerwise_samples(graph, self.samples)
        return fit_layerwise(graph, samples, correct, "Correcting biases")

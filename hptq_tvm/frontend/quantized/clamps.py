"""Finds the clamps of a quantized file that are part of its function.

Every quantized tensor is clamped to its range. Some ranges are a ReLU that the converter has
folded away, and others were trained with. The rest only happen to lie where the calibration ended,
and would keep layers from being fused.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ...ir import Array
from ..topology import variables
from ..translation import Values
from .model import TwinnedModel, traced
from .twin import Bounds

#: A bound stays if leaving it out would add this share to the noise of the tensor's rounding.
_LEAST_SHARE = 0.25
_RELU6 = 6.0


class Probe:
    """Shows what the tensors of a twin hold before they are clamped."""

    def __init__(self, model: TwinnedModel, states: Mapping[str, str]) -> None:
        self._model, self._states, graph = model, states, model.whole.proto.graph
        varying = variables(graph) & model.twin.roundings
        self._before = {n.output[0]: n.input[0] for n in graph.node if n.output[0] in varying}
        self.codes = {name: model.twin.codes[name] for name in self._before}

    def __call__(self, run: Iterable[Values]) -> Iterator[dict[str, Array]]:
        names = list(dict.fromkeys(self._before.values()))
        for values in traced(self._model.whole, names, run, self._states) if names else ():
            yield {name: values[before] for name, before in self._before.items()}


def needed_bounds(probe: Probe, runs: Iterable[Sequence[Values]]) -> Bounds:
    """For each tensor outside a loop, the ends of its range that these samples press against."""
    excess, counts = {name: np.zeros(2) for name in probe.codes}, dict.fromkeys(probe.codes, 0)
    for values in (step for run in runs for step in probe(run)):
        for name, x in values.items():
            (low, high), step = probe.codes[name].span, probe.codes[name].scale
            beyond = low - x[x < low - step / 2], x[x > high + step / 2] - high
            excess[name] += [np.square(side, dtype=np.float64).sum() for side in beyond]
            counts[name] += x.size
    bounds = {}
    for name, codes in probe.codes.items():
        low, high = codes.span
        keeps = excess[name] > _LEAST_SHARE * counts[name] * codes.scale**2 / 12
        if low == 0 and excess[name][0]:
            keeps |= [True, abs(high - _RELU6) <= codes.scale]
        bounds[name] = low if keeps[0] else -math.inf, high if keeps[1] else math.inf
    return bounds

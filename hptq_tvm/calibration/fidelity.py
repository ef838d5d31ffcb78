"""Fidelity as SQNR: a float value's variance across samples over the mean squared error, in dB."""

import math
from collections.abc import Iterable

import numpy as np

from ..ir import Array, Graph, Layer

#: Stands for "no error" and, negated, for "no signal", so that results can be stored and averaged.
LIMIT_DB = 200.0
#: An output of more elements than this is a map or a long list of classes, and has one unit.
MOST_COLUMNS = 512
#: Elements whose variances lie within this factor, so their spreads within 2, have one unit.
_SAME_UNIT = 4
#: A result that is bounded within this width is a score, such as a probability.
_SCORE_WIDTH = 2


class Sqnr:
    """The SQNR of one tensor, gathered a sample at a time."""

    def __init__(self) -> None:
        self._samples, self._spread, self._noise = 0, 0.0, 0.0
        self._mean: Array = np.zeros(())

    def add(self, exact: Array, approximate: Array) -> None:
        # Welford's update, which a large mean cannot swamp.
        self._samples += 1
        deviation = np.subtract(exact, self._mean, dtype=np.float64)
        self._mean = self._mean + deviation / self._samples
        self._spread += float(np.vdot(deviation, deviation)) * (1 - 1 / self._samples)
        error = np.subtract(exact, approximate, dtype=np.float64)
        self._noise += float(np.vdot(error, error))

    @property
    def decibels(self) -> float:
        """Where the samples do not differ, the value's own power stands in for its variance."""
        signal = self._spread or float(np.vdot(self._mean, self._mean)) * self._samples
        if self._noise == 0:
            return LIMIT_DB
        ratio = signal / self._noise
        return min(10 * math.log10(ratio), LIMIT_DB) if ratio > 0 else -LIMIT_DB


def sqnr(exact: Iterable[Array], approximate: Iterable[Array]) -> float:
    """The SQNR of two runs over the same samples."""
    gathered = Sqnr()
    for pair in zip(exact, approximate, strict=True):
        gathered.add(*pair)
    return gathered.decibels


def unit_groups(graph: Graph, tensor: str, variances: Array) -> Array:
    """For each element of an output, given their variances: the group that it is judged in.

    A regression's columns have their own units, and a large one would hide the error of a small
    one. Columns of like spread are pooled, which makes a few samples tell more. Scores are all one
    group, since a class that is seldom named is not in small units.
    """
    groups = np.zeros(variances.size, np.intp)
    if variances.size <= MOST_COLUMNS and not holds_scores(graph, tensor):
        flat = variances.ravel()
        number, top = 0, flat.max()
        for index in np.argsort(-flat, kind="stable")[: np.count_nonzero(flat)]:
            if flat[index] * _SAME_UNIT < top:
                number, top = number + 1, flat[index]
            groups[index] = number
    return groups.reshape(variances.shape)


def holds_scores(graph: Graph, tensor: str) -> bool:
    node = graph.producer(tensor)
    if node is not None and node.copies:
        return all(holds_scores(graph, name) for name in node.inputs)
    channels = graph[tensor].channels
    return isinstance(node, Layer) and np.ptp(node.bounds(channels), axis=0).max() <= _SCORE_WIDTH

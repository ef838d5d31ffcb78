"""Fidelity as SQNR: a float value's variance across samples over the mean squared error, in dB."""

import math
from collections.abc import Iterable

import numpy as np

from ..ir import Array

#: Stands for "no error" and, negated, for "no signal", so that results can be stored and averaged.
LIMIT_DB = 200.0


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

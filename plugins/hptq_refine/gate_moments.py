"""The moments of a gate's inputs, in which a window counts as much as the gate responds to it.

Loud input gives a gate its largest errors, but the gate is then saturated and they do no harm. A
plain fit would still serve those windows, at the cost of all the others.
"""

from collections.abc import Sequence

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .layerwise import LayerInputs
from .moments import Moments, as_matrices, as_rows

#: The slope is that of a chord this wide, so that a gate near its bend counts too.
_CHORD = 1.0
#: Every window keeps this share of the mean weight, so that some weight always remains.
_LEAST_WEIGHT = 1e-3


class GateMoments(Moments):
    def __init__(self, graph: Graph, conv: ir.Conv, samples: int, rows: int) -> None:
        super().__init__(graph, conv, samples, rows)
        #: For the fitted windows and for those held aside: the squared slopes, and which are real.
        self._slopes: dict[bool, list[tuple[Array, Array]]] = {False: [], True: []}
        self._rows: dict[bool, tuple[Array, ...]] = {}

    def _observe(self, operands: LayerInputs, windows: Array, skips: Sequence[Array]) -> None:
        conv, shape = self._conv, (*windows.shape[:2], -1)
        products = as_rows(conv, windows.reshape(-1, *windows.shape[2:])) @ self._weight
        x = products.transpose(1, 0, 2).reshape(shape) + conv.bias + sum(skips)
        squares = np.square(conv.activation(x + _CHORD / 2) - conv.activation(x - _CHORD / 2))
        for aside in set(operands.aside.tolist()):
            own = operands.aside == aside
            real = np.repeat(operands.real[own], shape[1])
            self._slopes[aside].append((squares[own].reshape(len(real), -1), real))

    def _accumulate(self) -> None:
        """All the rows are kept, since their weights are known only at the end."""

    def _weighted(self, aside: bool) -> tuple[Array, ...]:
        """`x`, the error, each row's weight in each channel, and whether the row is real."""
        if aside not in self._rows:
            squares, real = map(np.concatenate, zip(*self._slopes[aside], strict=True))
            squares = squares.reshape(len(real), self._conv.groups, -1).transpose(1, 0, 2)
            weights = squares + _LEAST_WEIGHT * (squares.mean() or 1)
            self._rows[aside] = (*self._take(aside), weights.astype(np.float32), real)
        return self._rows[aside]

    def covariances(self) -> tuple[Array, Array]:
        x, error, weights, _ = self._weighted(False)
        shares = weights.mean(axis=2, keepdims=True)
        shares /= shares.sum(axis=1, keepdims=True)
        self.count = round(1 / np.square(shares).sum(axis=1).mean())
        self._x, self._error = ((shares * y).sum(axis=1, keepdims=True) for y in (x, error))
        x = x - self._x
        return (shares * x).mT @ x, (shares * x).mT @ (error - self._error)

    def held_aside(self) -> tuple[Array, Array] | None:
        if not self._slopes[True]:
            return None
        x, error, weights, _ = self._weighted(True)
        roots = np.sqrt(weights.mean(axis=2, keepdims=True))
        return (x - self._x) * roots, (error - self._error) * roots

    def correction(self, quantized_weight: Array) -> Array:
        """What the bias must gain for each gate's mean result to be the float model's."""
        x, error, weights, real = self._weighted(False)
        change = as_matrices(self._conv, quantized_weight) - self._weight
        misses = error - (x + self._origin) @ change
        return np.average(misses[:, real], 1, weights[:, real]).ravel().astype(np.float32)

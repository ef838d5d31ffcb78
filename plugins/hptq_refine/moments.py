"""The first and second moments of a convolution's inputs, gathered a batch at a time."""

import math
from collections.abc import Sequence

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .layerwise import LayerInputs

#: Rows are gathered until there are this many, so that each matrix product is a large one.
_BLOCK_ROWS = 2048


def _paddings(graph: Graph, conv: ir.Conv) -> tuple[Array | float, Array | float]:
    """What the float layer pads with, and what the integer one does."""
    if conv.pad_value is None:
        return 0.0, 0.0
    return conv.pad_value, graph[conv.input].grid.round(conv.pad_value)


def as_matrices(conv: ir.Conv, weight: Array) -> Array:
    """A weight as (group, input, output), where an input is a tap and a channel."""
    return weight.reshape(conv.groups, len(weight) // conv.groups, -1).transpose(0, 2, 1)


def as_rows(conv: ir.Conv, patches: Array) -> Array:
    """Patches of (pixel, taps, channel) as (group, pixel, input)."""
    split = patches.reshape(len(patches), conv.window.taps, conv.groups, -1)
    return np.ascontiguousarray(split.transpose(2, 0, 1, 3)).reshape(conv.groups, len(patches), -1)


class Means:
    """The mean operands at every pixel, from which a layer's mean error follows exactly."""

    def __init__(self, graph: Graph, conv: ir.Conv) -> None:
        self._conv, self._paddings, self._count = conv, _paddings(graph, conv), 0
        self._sums = [[np.zeros(graph[n].shape, np.float32) for n in conv.inputs] for _ in range(2)]
        #: For each input, every sample's mean error by channel.
        self._drifts: list[list[Array]] = [[] for _ in conv.inputs]

    def add(self, operands: LayerInputs) -> None:
        count = int(operands.real.sum())  # Made-up samples come last, and must not move a bias.
        self._count += count
        for sums, values in zip(self._sums, (operands.exact, operands.rounded), strict=True):
            for total, value in zip(sums, values, strict=True):
                total += value[0] if count == 1 else value[:count].sum(axis=0)
        for drifts, a, b in zip(self._drifts, operands.exact, operands.rounded, strict=True):
            drifts += list((a[:count] - b[:count]).mean(axis=1).mean(axis=1))

    def correction(self, quantized_weight: Array) -> Array:
        """What the bias must gain for the mean before the activation to be the float model's."""
        exact = self._response(self._sums[0], self._paddings[0], self._conv.weight)
        rounded = self._response(self._sums[1], self._paddings[1], quantized_weight)
        return (exact - rounded - self._outlying(quantized_weight)).astype(np.float32)

    def _outlying(self, weight: Array) -> Array:
        """The part of the mean error that a few samples cause, which the others must not bear."""
        x, *skips = map(np.array, self._drifts)
        taps = weight.sum(axis=(1, 2)).reshape(self._conv.groups, -1, weight.shape[3])
        errors = np.einsum("sgi,goi->sgo", x.reshape(len(x), len(taps), -1), taps, optimize=True)
        errors = errors.reshape(len(x), -1).astype(np.float64) + sum(skips)
        distances = np.linalg.norm(errors - np.median(errors, axis=0), axis=1)
        usual = np.median(distances)
        if not usual > 0:
            return np.zeros(len(weight))
        weights = usual / np.maximum(distances, usual)  # These are Huber's.
        return errors.mean(axis=0) - np.average(errors, axis=0, weights=weights)

    def _response(self, sums: list[Array], padding: Array | float, weight: Array) -> Array:
        x, *skips = (total.astype(np.float64) / self._count for total in sums)
        patch = self._conv.window.patches(x, padding).mean(axis=(0, 1))
        response = as_rows(self._conv, patch[None]) @ as_matrices(self._conv, weight)
        return response.ravel() + sum(skip.mean(axis=(0, 1)) for skip in skips)


class Moments:
    """The moments of about `rows` random windows. Arrays have the group as their first axis.

    `x` is a window's quantized values, and `error` is what their rounding adds before the
    activation if the weights are exact.
    """

    def __init__(self, graph: Graph, conv: ir.Conv, samples: int, rows: int) -> None:
        self._conv, self._paddings = conv, _paddings(graph, conv)
        self._shape = graph[conv.output].shape[:2]
        self.each = min(math.ceil(rows / samples), math.prod(self._shape))
        self._rng = np.random.default_rng(0)
        self._weight = as_matrices(conv, conv.weight)
        self._pending: dict[bool, list[tuple[Array, ...]]] = {False: [], True: []}
        groups, inputs, outputs = self._weight.shape
        self.count = 0
        self._origin: Array | None = None
        self._x: Array = np.zeros((groups, 1, inputs))
        self._error: Array = np.zeros((groups, 1, outputs))
        self._xx = np.zeros((groups, inputs, inputs), np.float32)
        self._xe = np.zeros((groups, inputs, outputs), np.float32)

    def add(self, operands: LayerInputs) -> None:
        samples, pixels = len(operands.aside), math.prod(self._shape)
        # One pixel from each of `each` equal runs: none twice, and all if there are that few.
        edges = np.arange(self.each + 1) * pixels // self.each
        chosen = self._rng.integers(edges[:-1], edges[1:], (samples, self.each))
        exact, rounded = self._windows(chosen, operands.exact[0], operands.rounded[0])
        parts = [rounded, exact - rounded]
        at = (np.arange(samples)[:, None], *np.unravel_index(chosen, self._shape))
        skips = [values[at] for values in operands.exact[1:]]
        parts += [a - b[at] for a, b in zip(skips, operands.rounded[1:], strict=True)]
        self._observe(operands, exact, skips)
        # A made-up sample may clip, which is no error to undo. It only asks that the weights keep
        # their response to it.
        for errors in parts[1:]:
            errors[~operands.real] = 0
        for aside in set(operands.aside.tolist()):
            taken = (part[operands.aside == aside] for part in parts)
            self._pending[aside].append(tuple(part.reshape(-1, *part.shape[2:]) for part in taken))
        if sum(len(parts[0]) for parts in self._pending[False]) >= _BLOCK_ROWS:
            self._accumulate()

    def _observe(self, operands: LayerInputs, windows: Array, skips: Sequence[Array]) -> None:
        """A subclass sees the float model's windows and residuals here."""

    def _windows(self, pixels: Array, exact: Array, rounded: Array) -> list[Array]:
        """The windows at these output pixels of each sample: (sample, pixel, tap, channel)."""
        window, (samples, height, width, channels) = self._conv.window, exact.shape
        places, taps = np.unravel_index(pixels, self._shape), np.indices(window.size).reshape(2, -1)
        row, column = (
            places[i][..., None] * window.strides[i]
            + taps[i] * window.dilations[i]
            - window.pads[i]
            for i in range(2)
        )
        outside = (row < 0) | (row >= height) | (column < 0) | (column >= width)
        index = (np.arange(samples)[:, None, None] * height + row) * width + column
        windows = [x.reshape(-1, channels).take(index, 0, mode="clip") for x in (exact, rounded)]
        for values, padding in zip(windows, self._paddings, strict=True):
            values[outside] = padding
        return windows

    def covariances(self) -> tuple[Array, Array]:
        """The covariance of `x`, and that of `x` with the error. Call it once, at the end."""
        self._accumulate()
        x, error = ((total / self.count).astype(np.float32) for total in (self._x, self._error))
        self._xx /= self.count
        self._xx -= x.mT * x
        self._x, self._error = x, error
        return self._xx, self._xe / self.count - x.mT * error

    def held_aside(self) -> tuple[Array, Array] | None:
        """The rows of `x` and of the error that the covariances leave out, less their means."""
        if not self._pending[True]:
            return None
        x, error = self._take(True)
        return x - self._x, error - self._error

    def _accumulate(self) -> None:
        if not self._pending[False]:
            return
        x, error = self._take(False)
        self.count += x.shape[1]
        self._x += x.sum(axis=1, keepdims=True)
        self._error += error.sum(axis=1, keepdims=True)
        self._xx += x.mT @ x
        self._xe += x.mT @ error

    def _take(self, aside: bool) -> tuple[Array, Array]:
        rounded, difference, *skipped = map(np.concatenate, zip(*self._pending[aside], strict=True))
        self._pending[aside].clear()
        x, error = as_rows(self._conv, rounded), as_rows(self._conv, difference) @ self._weight
        for skip in skipped:
            error += skip.reshape(len(skip), self._conv.groups, -1).transpose(1, 0, 2)
        if self._origin is None:  # near the mean, so that float32 sums keep the variance
            self._origin = x.mean(axis=1, keepdims=True)
        return x - self._origin, error

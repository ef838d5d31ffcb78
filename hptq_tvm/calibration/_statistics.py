"""Statistics of every tensor, in one pass over the samples and in memory that does not grow."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import HptqError
from ..ir import Array, Graph, Histogram, Statistics
from ..progress import track
from . import _statistics_kernels as kernels
from ._executor import activation_of, fed_inputs, schedule
from ._nodes import Value, emit_activation, emit_copy, emit_operator
from ._program import Program

if TYPE_CHECKING:
    from ..data import Samples


class _Moments:
    """A tensor's running extremes and sums, for several pixels' worth of channels."""

    def __init__(self, program: Program, x: Value) -> None:
        self.channels, self.pixels = x.shape[2], x.size // x.shape[2]
        self.extremes = np.repeat(np.array([np.inf, -np.inf], np.float32), x.period)
        self.sums = np.zeros(2 * x.period)
        program.call(kernels.moments, x.memory, self.extremes, self.sums, x.size, x.period)

    def range(self) -> Array:
        least, greatest = self.extremes.reshape(2, -1, self.channels)
        return np.stack([least.min(axis=0), greatest.max(axis=0)])

    def mean_and_variance(self, samples: int) -> tuple[Array, Array]:
        mean, square = self.sums.reshape(2, -1, self.channels).sum(axis=1) / (samples * self.pixels)
        return mean, np.maximum(square - mean**2, 0)


class _Observer:
    """One tensor's running statistics. `fields[number]` holds its histogram's range."""

    def __init__(
        self, program: Program, x: Value, fields: Array, number: int, domain: _Moments | None
    ) -> None:
        self.moments, self.domain = _Moments(program, x), domain
        self.counts = np.zeros(2 * kernels.HALF + kernels.ZERO_COUNTERS, np.int64)
        program.call(kernels.histogram, x.memory, self.counts, fields, number, x.size)

    def result(self, samples: int, field: int) -> Statistics:
        bins, zeros = np.split(self.counts, [2 * kernels.HALF])
        used = np.flatnonzero(bins)
        first, last = (int(used[0]), int(used[-1])) if used.size else (kernels.HALF, kernels.HALF)
        histogram = Histogram(
            exponent=kernels.bin_exponent(field),
            first=first - kernels.HALF,
            counts=bins[first : last + 1].copy(),
            zeros=int(zeros.sum()),
        )
        minimum, maximum = self.moments.range()
        mean, variance = self.moments.mean_and_variance(samples)
        return Statistics(
            samples=samples,
            histogram=histogram,
            minimum=minimum,
            maximum=maximum,
            mean=mean,
            variance=variance,
            domain=self.domain.range() if self.domain else None,
        )


def collect_statistics(graph: Graph, samples: Collection[Mapping[str, Array]] | Samples) -> Graph:
    """The graph with new statistics on every tensor, from its float function on `samples`."""
    if not len(samples):
        raise HptqError("There are no calibration samples. Give at least one.")
    program, observers = Program(len(graph.inputs)), dict[str, _Observer]()
    fields = np.full(len(graph.tensors), kernels.LEAST_FIELD, np.int32)
    for number, (name, node, inputs, y) in enumerate(schedule(program, graph)):
        domain = None
        if node is None:
            emit_copy(program, inputs[0], y)
        else:
            rest = emit_operator(program, node, inputs, y, activation_of(node))
            domain = _Moments(program, y) if rest.function else None
            emit_activation(program, rest, y)
        observers[name] = _Observer(program, y, fields, number, domain)
    observe = program.assemble()
    for index, sample in enumerate(track(samples, "Collecting statistics", len(samples))):
        observe(*fed_inputs(graph, graph.feed(sample)))
        if fields.max() == kernels.NOT_FINITE:
            raise _not_finite(graph, list(observers)[fields.argmax()], index)
    return graph.update(
        tensors=[
            replace(graph[name], statistics=observer.result(len(samples), int(field)))
            for (name, observer), field in zip(observers.items(), fields, strict=True)
        ]
    )


def _not_finite(graph: Graph, tensor: str, index: int) -> HptqError:
    node = graph.producer(tensor)
    where = f"layer {node.name!r}" if node else f"input {tensor!r}"
    return HptqError(
        f"On calibration sample {index}, the float model has NaN or infinity at {where}."
        " Check that the samples are preprocessed as the model expects, or remove that sample."
    )

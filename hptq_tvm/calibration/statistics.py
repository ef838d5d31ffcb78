"""Statistics of every tensor, in one pass over the samples and in memory that does not grow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ..data import Samples
from ..errors import HptqError
from ..ir import Array, Graph, Histogram, Statistics
from ..progress import track
from . import statistics_kernels as kernels
from .elementwise import emit_activation
from .executor import emit_operator, fed_inputs, schedule
from .program import Buffer, FloatProgram

#: From this many multiply-accumulates a sample, two collectors take turns at the samples. The
#: machine's cores play no part in that, or the order of the sums would depend on them.
_MACS_FOR_TWO = 20_000_000


class _RunningSums:
    """A tensor's running extremes and sums, for several pixels' worth of channels."""

    def __init__(self, program: FloatProgram, x: Buffer) -> None:
        shape = (2, x.period // x.shape[2], x.shape[2])
        self.extremes = np.repeat(np.array([np.inf, -np.inf], np.float32), x.period).reshape(shape)
        self.sums = np.zeros(shape)
        program.call(kernels.moments, x, self.extremes, self.sums, x.size, x.period)


class _Collector:
    """The float graph, with each tensor folded into running statistics as soon as it is made."""

    def __init__(self, graph: Graph) -> None:
        self.graph, program = (
            graph,
            FloatProgram([graph[port.tensor].shape for port in graph.inputs]),
        )
        self.moments: dict[str, _RunningSums] = {}
        self.domains: dict[str, _RunningSums] = {}
        # By a tensor's place in `moments`: its bins, and the exponent field that sets their range.
        self.counts = np.zeros(
            (len(graph.tensors), 2 * kernels.HALF + kernels.ZERO_COUNTERS), np.int64
        )
        self.fields = np.full(len(graph.tensors), kernels.LEAST_FIELD, np.int32)
        for node, inputs, outputs in schedule(program, graph):
            activation = emit_operator(program, node, inputs, list(outputs.values()))
            for name, y in outputs.items():
                if activation.function:
                    self.domains[name] = _RunningSums(program, y)
                emit_activation(program, activation, y)
                number = len(self.moments)
                self.moments[name] = _RunningSums(program, y)
                program.call(kernels.histogram, y, self.counts[number], self.fields, number, y.size)
        self._run = program.assemble()

    def observe(self, sample: Mapping[str, Array], position: int) -> None:
        self._run(*fed_inputs(self.graph, self.graph.feed(sample)))
        if self.fields.max() < kernels.NOT_FINITE:
            return
        tensor = list(self.moments)[self.fields.argmax()]
        node = self.graph.producer(tensor)
        where = f"layer {node.name!r}" if node else f"input {tensor!r}"
        raise HptqError(
            f"On calibration sample {position}, the float model has NaN or infinity at {where}."
            " Check that the samples are preprocessed as the model expects, or remove that sample."
        )


def collect_statistics(graph: Graph, samples: Samples | Sequence[Mapping[str, Array]]) -> Graph:
    """The graph with new statistics on every tensor, from its float function on `samples`."""
    if not len(samples):
        raise HptqError("There are no calibration samples. Give at least one.")
    collectors = [_Collector(graph) for _ in range(2 if graph.macs() >= _MACS_FOR_TWO else 1)]
    _observe(collectors, samples)
    tensors = []
    for number, name in enumerate(collectors[0].moments):
        values = len(samples) * graph[name].size // graph[name].channels
        moments = [collector.moments[name] for collector in collectors]
        domains = [c.domains[name] for c in collectors if name in c.domains]
        mean, square = np.sum([m.sums for m in moments], axis=(0, 2)) / values
        minimum, maximum = _range(moments)
        statistics = Statistics(
            samples=len(samples),
            histogram=_histogram([(c.counts[number], int(c.fields[number])) for c in collectors]),
            minimum=minimum,
            maximum=maximum,
            mean=mean,
            variance=np.maximum(square - mean**2, 0),
            domain=_range(domains) if domains else None,
        )
        tensors.append(replace(graph[name], statistics=statistics))
    return graph.update(tensors=tensors)


def _observe(
    collectors: Sequence[_Collector], samples: Samples | Sequence[Mapping[str, Array]]
) -> None:
    positions = samples.positions if isinstance(samples, Samples) else range(len(samples))
    running: list[Future[None]] = []
    with ThreadPoolExecutor(len(collectors)) as threads:
        for index in track(range(len(samples)), "Collecting statistics", len(samples)):
            collector, sample = collectors[index % len(collectors)], samples[index]
            if len(running) == len(collectors):
                running.pop(0).result()
            running.append(threads.submit(collector.observe, sample, positions[index]))
        for work in running:
            work.result()


def _range(moments: Sequence[_RunningSums]) -> Array:
    least, greatest = np.concatenate([m.extremes for m in moments], axis=1)
    return np.stack([least.min(axis=0), greatest.max(axis=0)])


def _histogram(parts: Sequence[tuple[Array, int]]) -> Histogram:
    """Merge counts, each with its exponent field, in the widest of their bins."""
    field, half = max(field for _, field in parts), kernels.HALF
    bins, zeros = np.zeros(2 * half, np.int64), 0
    for counts, own in parts:
        doublings = min(field - own, kernels.BIN_BITS)
        np.add.at(bins, (np.arange(-half, half) >> doublings) + half, counts[: 2 * half])
        zeros += int(counts[2 * half :].sum())
    used = np.flatnonzero(bins)
    first, last = (int(used[0]), int(used[-1])) if used.size else (half, half)
    counts = bins[first : last + 1].copy()
    return Histogram(
        exponent=kernels.bin_exponent(field), first=first - half, counts=counts, zeros=zeros
    )

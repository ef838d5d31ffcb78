"""Statistics of every tensor, in one pass over the samples and in memory that does not grow."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ..backend import tir
from ..backend.tir import Pointer, Value
from ..backend.tir.lazy import tirx
from ..data import Samples
from ..errors import HptqError
from ..ir import Array, Graph, Histogram, Statistics
from ..progress import track
from .elementwise import chunks, emit_activation, once
from .executor import emit_operator, fed_inputs, schedule
from .program import Buffer, FloatProgram

#: From this many multiply-accumulates a sample, two collectors take turns at the samples. The
#: machine's cores play no part in that, or the order of the sums would depend on them.
_MACS_FOR_TWO = 20_000_000

#: A histogram has 2**12 bins on each side of zero.
BIN_BITS = 12
HALF = 1 << BIN_BITS
#: Zeros are counted after the bins, in several counters, so that no increment waits for the last.
ZERO_COUNTERS = 8
#: Exponent fields of float32: the least that a histogram's range has, and that of NaN and infinity.
LEAST_FIELD, NOT_FINITE = 27, 255
#: Bins are found for this many values in a vectorized loop, and then counted one by one.
_BATCH = 512


class _RunningSums:
    """A tensor's running extremes and sums, for several pixels' worth of channels."""

    def __init__(self, program: FloatProgram, x: Buffer) -> None:
        shape = (2, x.period // x.shape[2], x.shape[2])
        self.extremes = np.repeat(np.array([np.inf, -np.inf], np.float32), x.period).reshape(shape)
        self.sums = np.zeros(shape)
        program.call(_add_moments, x, self.extremes, self.sums, x.size, x.period)


class _Collector:
    """The float graph, with each tensor folded into running statistics as soon as it is made."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        program = FloatProgram([graph[port.tensor].shape for port in graph.inputs])
        self.moments: dict[str, _RunningSums] = {}
        self.domains: dict[str, _RunningSums] = {}
        # By a tensor's place in `moments`: its bins, and the exponent field that sets their range.
        self.counts = np.zeros((len(graph.tensors), 2 * HALF + ZERO_COUNTERS), np.int64)
        self.fields = np.full(len(graph.tensors), LEAST_FIELD, np.int32)
        for node, inputs, outputs in schedule(program, graph):
            activation = emit_operator(program, node, inputs, list(outputs.values()))
            for name, y in outputs.items():
                if activation.function:
                    self.domains[name] = _RunningSums(program, y)
                emit_activation(program, activation, y)
                number = len(self.moments)
                self.moments[name] = _RunningSums(program, y)
                program.call(_add_to_histogram, y, self.counts[number], self.fields, number, y.size)
        self._run = program.assemble()

    def observe(self, sample: Mapping[str, Array], position: int) -> None:
        self._run(*fed_inputs(self.graph, self.graph.feed(sample)))
        if self.fields.max() < NOT_FINITE:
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
    field, half = max(field for _, field in parts), HALF
    bins, zeros = np.zeros(2 * half, np.int64), 0
    for counts, own in parts:
        doublings = min(field - own, BIN_BITS)
        np.add.at(bins, (np.arange(-half, half) >> doublings) + half, counts[: 2 * half])
        zeros += int(counts[2 * half :].sum())
    used = np.flatnonzero(bins)
    first, last = (int(used[0]), int(used[-1])) if used.size else (half, half)
    counts = bins[first : last + 1].copy()
    return Histogram(exponent=bin_exponent(field), first=first - half, counts=counts, zeros=zeros)


def bin_exponent(field: int) -> int:
    """The bins' width is 2 to this power, when no value's exponent field passes `field`."""
    return field - 126 - BIN_BITS


def _add_moments(x: Pointer, extremes: Pointer, sums: Pointer, size: Value, period: Value) -> None:
    """`extremes` is (minimum, maximum) and `sums` is (x, x**2), each for `period` elements."""
    with chunks(size, period) as (start, length), tir.loop(length) as i:
        value = once(x[start + i])
        wide = once(value.astype("float64"))
        extremes[i] = tir.minimum(extremes[i], value)
        extremes[period + i] = tir.maximum(extremes[period + i], value)
        sums[i] = sums[i] + wide
        sums[period + i] = wide * wide + sums[period + i]


def _add_to_histogram(
    x: Pointer, counts: Pointer, fields: Pointer, number: Value, size: Value
) -> None:
    """`fields[number]` is the largest exponent field so far, which sets the range of the bins."""
    peak = tir.register("peak", 0)
    with tir.loop(size) as i:
        peak.value = tir.maximum(peak.value, tir.reinterpret(x[i], "int32") & 0x7FFFFFFF)
    field = once(tir.maximum(peak.value >> 23, fields[number]))
    with tir.when(field > fields[number]):
        _merge_bins(counts, once(tir.minimum(field - fields[number], BIN_BITS)))
        fields[number] = field
    with tir.when(field < NOT_FINITE):
        inverse_width = once(tir.reinterpret((127 - bin_exponent(field)) << 23, "float32"))
        bins = tir.array("bins", "int32", _BATCH)
        with chunks(size, _BATCH) as (start, length):
            with tir.loop(length) as i:
                value = once(x[start + i])
                place = tirx.floor(value * inverse_width).astype("int32") + HALF
                # The product of a tiny negative value can underflow to zero.
                place = tir.select(value < 0, tir.minimum(place, HALF - 1), place)
                bins[i] = tir.select(value == 0, 2 * HALF + (i & ZERO_COUNTERS - 1), place)
            with tir.loop(length) as i:
                counts[bins[i]] = counts[bins[i]] + 1


def _merge_bins(counts: Pointer, doublings: Value) -> None:
    """Counts move towards zero, so going outwards none is moved twice."""
    with tir.loop(1, HALF) as i:
        for centre, direction in ((HALF, 1), (HALF - 1, -1)):
            source, target = centre + direction * i, centre + direction * (i >> doublings)
            counts[target] = counts[target] + counts[source]
            counts[source] = 0

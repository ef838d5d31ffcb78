"""Runs the float and the quantized model side by side, one layer at a time over all samples."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from tempfile import SpooledTemporaryFile

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, run_node
from hptq_tvm.ir import Array, Graph, Tensor
from hptq_tvm.progress import track

from .sampling import Sample, Selection, affordable

#: Past this size a tensor's values go to a temporary file, so memory is flat in the sample count.
_BYTES_IN_MEMORY = 4 << 20
#: Fewer samples are taken where the largest tensor would pass this size over them all.
_MOST_BYTES = 400 << 20
#: Of this many samples, two are held aside.
_LEAST_SAMPLES = 16
#: Samples are read in batches of 512 KiB of floats, so that numpy's calls are long but stay cached.
_VALUES_A_BATCH = 1 << 17
#: A step shows a recurrent layer one vector, where a picture shows a layer hundreds. So a streaming
#: model gets up to this many times the samples, if they compute no more than this many values.
_MORE_STEPS, _MOST_VALUES = 16, 1_000_000_000
#: Its steps are taken in runs of this length, over which the quantized model keeps its own state.
_RUN_LENGTH = 64


@dataclass(frozen=True)
class LayerInputs:
    """A layer's inputs for a batch of samples, in the float model and in the quantized one."""

    exact: list[Array]
    rounded: list[Array]
    #: For each sample, whether it is held aside to judge what the others suggest.
    aside: Array
    #: For each sample, whether it is a calibration sample, and not a made-up one.
    real: Array


#: From a convolution, its operands and the number of samples, to its new quantization.
Fit = Callable[[ir.Conv, Iterable[LayerInputs], int], ir.WeightQuantization]


class _StoredValues:
    """One tensor's values, sample after sample. Values on the grid are kept as codes."""

    def __init__(self, tensor: Tensor, values: Iterable[Array], on_grid: bool) -> None:
        self._tensor, self._step = tensor, np.float32(tensor.grid.step) if on_grid else None
        self._dtype = np.dtype(tensor.grid.dtype if on_grid else np.float32)
        self._file = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        for value in values:
            stored = value if self._step is None else value / self._step
            self._file.write(np.ascontiguousarray(stored, self._dtype).data)

    def read(self, batch: range) -> Array:
        stored = np.empty((len(batch), *self._tensor.shape), self._dtype)
        self._file.seek(batch.start * stored[0].nbytes)
        self._file.readinto(stored.data)
        return stored if self._step is None else np.multiply(stored, self._step, dtype=np.float32)

    def __del__(self) -> None:
        self._file.close()


class _PartialRun:
    """The float or the quantized model part of the way through: the tensors still needed."""

    def __init__(
        self, graph: Graph, samples: Selection, states: Sequence[Sample], quantized: bool
    ) -> None:
        """`states` replace the input tensors of the first samples."""
        self._graph, self._count, self._quantized = graph, len(samples), quantized
        self.stored: dict[str, _StoredValues] = {}
        for tensor in (graph[port.tensor] for port in graph.inputs):
            feeds = chain(states, map(graph.feed, islice(samples, len(states), None)))
            fed = (feed[tensor.name] for feed in feeds)
            values = map(tensor.grid.round, fed) if quantized else fed
            self.stored[tensor.name] = _StoredValues(tensor, values, quantized)

    def batches(self, node: ir.Node) -> list[range]:
        size = max(self._graph[name].size for name in (*node.inputs, node.output))
        length = max(_VALUES_A_BATCH // size, 1)
        return [range(i, min(i + length, self._count)) for i in range(0, self._count, length)]

    def inputs(self, node: ir.Node, batch: range) -> list[Array]:
        return [self.stored[name].read(batch) for name in node.inputs]

    def run(self, node: ir.Node) -> None:
        graph, quantized = self._graph, self._quantized
        node = with_rounded_padding(graph, node) if quantized else node

        def results(name: str) -> Iterator[Array]:
            for batch in self.batches(node):
                inputs = self.inputs(node, batch)
                for index in range(len(batch)):
                    yield run_node(graph, node, [x[index] for x in inputs], quantized, output=name)

        self.stored |= {n: _StoredValues(graph[n], results(n), quantized) for n in node.outputs}


def _with_own_states(graph: Graph, samples: Selection) -> Iterator[Sample]:
    """The input tensors in each real step, with the states that the quantized model gives itself.

    The float layers get these too. A layer that was fitted to undo the drift of these states would
    go on undoing it once the fit had removed it, which cost 3 to 10 dB.
    """
    padded = graph.update(nodes=[with_rounded_padding(graph, node) for node in graph.nodes])
    executor = Executor(padded, quantized=True)
    for run in samples.runs():
        for sample, trace in zip(run, executor.trace_steps(run), strict=True):
            yield graph.feed(sample) | {x.tensor: trace[x.tensor] for x, _ in graph.states}


def layerwise_samples(graph: Graph, most: int) -> Selection:
    if graph.streams:
        count = min(_MORE_STEPS * most, max(affordable(graph, _MOST_VALUES), most))
        return Selection.in_runs(count, _RUN_LENGTH)
    largest = max(tensor.size for tensor in graph.tensors.values())
    narrow = any(c.quantization and c.quantization.bits == 4 for c in graph.of_type(ir.Conv))
    room = _MOST_BYTES * (2 if narrow else 1)  # coarse weights gain the most from more samples
    return Selection.of(min(most, max(room // (4 * largest), _LEAST_SAMPLES)))


def fit_layerwise(graph: Graph, samples: Selection, fit: Fit, description: str) -> Graph:
    """Fit each convolution in turn, on inputs that carry the errors of all layers before it."""
    states = list(_with_own_states(graph, samples)) if graph.states else []
    exact, rounded = (_PartialRun(graph, samples, states, quantized) for quantized in (False, True))
    fitted = []

    def operands(conv: ir.Conv) -> Iterator[LayerInputs]:
        for batch in exact.batches(conv):
            roles = (role[batch.start : batch.stop] for role in (samples.aside, samples.real))
            yield LayerInputs(exact.inputs(conv, batch), rounded.inputs(conv, batch), *roles)

    nodes = _up_to_last_conv(graph)
    readers = Counter(name for node in nodes for name in node.inputs)
    for node in track(nodes, description, len(nodes)):
        if isinstance(node, ir.Conv):
            node = replace(node, quantization=fit(node, operands(node), len(samples)))
            fitted.append(node)
        readers.subtract(node.inputs)
        for model in (exact, rounded):
            if any(readers[name] for name in node.outputs):
                model.run(node)
            model.stored = {name: values for name, values in model.stored.items() if readers[name]}
    return graph.update(nodes=fitted)


def _up_to_last_conv(graph: Graph) -> list[ir.Node]:
    needed, nodes = set[str](), []
    for node in reversed(graph.nodes):
        if isinstance(node, ir.Conv) or not needed.isdisjoint(node.outputs):
            needed.update(node.inputs)
            nodes.append(node)
    return nodes[::-1]


def with_rounded_padding(graph: Graph, node: ir.Node) -> ir.Node:
    """Integer code pads with a code of the input's grid."""
    if isinstance(node, ir.Conv) and node.pad_value is not None:
        return replace(node, pad_value=graph[node.input].grid.round(node.pad_value))
    return node

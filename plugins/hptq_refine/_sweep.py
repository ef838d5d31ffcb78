"""Runs the float and the quantized model side by side, one layer at a time over all samples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from tempfile import SpooledTemporaryFile

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph, Tensor
from hptq_tvm.progress import track

from ._sampling import Selection

#: Past this size a tensor's values go to a temporary file, so memory is flat in the sample count.
_BYTES_IN_MEMORY = 4 << 20
#: Fewer samples are taken where the largest tensor would pass this size over them all.
_MOST_BYTES = 400 << 20
_LEAST_SAMPLES = 16


@dataclass(frozen=True)
class Operands:
    """A layer's inputs for one sample, in the float model and in the quantized one."""

    exact: list[Array]
    rounded: list[Array]
    #: Whether the sample is held aside, to judge what the others suggest.
    aside: bool


#: From a convolution and its operands, with their number, to its new quantization.
Fit = Callable[[ir.Conv, Iterable[Operands], int], ir.WeightQuantization]


class _Stash:
    """One tensor's values, sample after sample."""

    def __init__(self, tensor: Tensor, values: Iterable[Array], as_codes: bool) -> None:
        self._tensor, self._as_codes = tensor, as_codes
        self._dtype = np.dtype(tensor.grid.dtype if as_codes else np.float32)
        self._file = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        for value in values:
            scaled = value / np.float32(tensor.grid.step) if as_codes else value
            self._file.write(np.ascontiguousarray(scaled, self._dtype).data)

    def __getitem__(self, index: int) -> Array:
        stored = np.empty(self._tensor.shape, self._dtype)
        self._file.seek(index * stored.nbytes)
        self._file.readinto(stored.data)
        if not self._as_codes:
            return stored
        return np.multiply(stored, np.float32(self._tensor.grid.step), dtype=np.float32)

    def __del__(self) -> None:
        self._file.close()


def swept_samples(graph: Graph, most: int) -> Selection:
    largest = max(tensor.size for tensor in graph.tensors.values())
    return Selection.of(min(most, max(_MOST_BYTES // (4 * largest), _LEAST_SAMPLES)))


def sweep(graph: Graph, samples: Selection, fit: Fit, description: str) -> Graph:
    """Fit each convolution in turn, on inputs that carry the errors of all layers before it."""
    from hptq_tvm.calibration import run_node

    exact, rounded, fitted = dict[str, _Stash](), dict[str, _Stash](), []
    for port in graph.inputs:
        tensor = graph[port.tensor]
        fed = exact[port.tensor] = _Stash(
            tensor, (graph.feed(s)[tensor.name] for s in samples), False
        )
        codes = (tensor.grid.round(fed[index]) for index in range(len(samples)))
        rounded[port.tensor] = _Stash(tensor, codes, True)

    def operands(node: ir.Node) -> Iterator[Operands]:
        for index, aside in enumerate(samples.aside):
            both = ([stashes[name][index] for name in node.inputs] for stashes in (exact, rounded))
            yield Operands(*both, aside)  # type: ignore[call-arg]

    def run(node: ir.Node, stashes: dict[str, _Stash], quantized: bool) -> None:
        inputs = ([stashes[name][index] for name in node.inputs] for index in range(len(samples)))
        results = (run_node(graph, node, values, quantized) for values in inputs)
        stashes[node.output] = _Stash(graph[node.output], results, quantized)

    nodes = _up_to_last_conv(graph)
    readers = Counter(name for node in nodes for name in node.inputs)
    for node in track(nodes, description, len(nodes)):
        if isinstance(node, ir.Conv):
            node = replace(node, quantization=fit(node, operands(node), len(samples)))
            fitted.append(node)
        if readers[node.output]:
            run(node, exact, False)
            run(with_rounded_padding(graph, node), rounded, True)
        readers.subtract(node.inputs)
        for name in dict.fromkeys(node.inputs):
            if not readers[name]:
                del exact[name], rounded[name]
    return graph.update(nodes=fitted)


def _up_to_last_conv(graph: Graph) -> list[ir.Node]:
    needed, nodes = set[str](), []
    for node in reversed(graph.nodes):
        if isinstance(node, ir.Conv) or node.output in needed:
            needed.update(node.inputs)
            nodes.append(node)
    return nodes[::-1]


def with_rounded_padding(graph: Graph, node: ir.Node) -> ir.Node:
    """Integer code pads with a code of the input's grid."""
    if isinstance(node, ir.Conv) and node.pad_value is not None:
        return replace(node, pad_value=graph[node.input].grid.round(node.pad_value))
    return node

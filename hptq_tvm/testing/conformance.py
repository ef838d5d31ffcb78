"""The conformance kit: tests all that the operators of a graph state."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import ir, reference
from ..export import to_onnx
from ..frontend import decompose
from ..ir import Array
from ..lowering import lower
from ..pipeline import run_passes
from .builder import random_samples
from .checks import assert_equals_reference, float_trace, hard_samples
from .claims import agree, false_claims, stays_in_place
from .quantize import quantized

#: The search for the worst input evaluates a node once for each element of its inputs.
_MOST_ELEMENTS = 4096
#: An integer node may be off by two steps of its output, and by this share of the output's range.
#: That allows for 8-bit weights of an interpolation, and for a table's chords.
_LOWERING_ERROR = 2.0**-7


def assert_conforms(
    graph: ir.Graph,
    targets: Sequence[str] = ("c", "host"),
    samples: Sequence[Mapping[str, Array]] | None = None,
) -> None:
    """Hold each node of a small float graph to all that its operator states.

    Traits, gradient, fast kernel and decomposition are held against `evaluate`. Then, with 8-bit
    and with 16-bit tensors, the lowering is held against float, the bound against the worst input
    that a search finds, and the export and each target's kernel against the reference. `samples`
    replace random ones, for an operator that is not defined everywhere.
    """
    samples = samples or random_samples(graph, 4)
    ir.verify(graph)
    _assert_reloads(graph)
    values, parts = float_trace(graph, samples[0]), decompose(graph)
    in_parts = float_trace(parts, samples[0])
    for node in graph.nodes:
        _report(node, false_claims(graph, node, [values[name] for name in node.inputs]))
        if node.decomposes and not all(agree(in_parts[n], values[n]) for n in node.outputs):
            _report(node, ["`decompose` differs from `evaluate`"])
    if parts.of_type(ir.ChannelScaling):  # These have no integer form of their own.
        parts = run_passes(parts, "fold-batch-norm")
    for dtype in (None, "int8", "int16"):
        rounded = quantized(parts, {n: dtype for n in parts.tensors if dtype}, samples=samples)
        integer = lower(rounded)
        ir.verify(integer)
        _assert_reloads(integer)
        mild, *_ = traces = [
            reference.trace(integer, reference.quantize_inputs(integer, sample))
            for sample in (samples[0], *hard_samples(integer))
        ]
        for before, node in zip(rounded.nodes, integer.of_type(ir.IntNode), strict=True):
            _report(node, _lowering_faults(integer, before, mild))
            _report(node, _false_integer_claims(integer, node, [traces[2][n] for n in node.inputs]))
            _report(node, _export_faults(integer, node, mild))
        for target in targets:
            assert_equals_reference(integer, target)


def _report(node: ir.Node, faults: Iterable[str]) -> None:
    for fault in faults:
        raise AssertionError(f"{node.full_name} {node.name!r}: {fault}")


def _assert_reloads(graph: ir.Graph) -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, text, second = (Path(folder, name) for name in ("a.hptq", "b.hir", "c.hptq"))
        ir.save(graph, first)
        ir.save(ir.from_module(ir.to_module(ir.load(first))), text)
        ir.save(ir.load(text), second)
        assert first.read_bytes() == second.read_bytes(), "its attributes do not survive storage"


def _lowering_faults(integer: ir.Graph, node: ir.Node, codes: Mapping[str, Array]) -> Iterator[str]:
    inputs = [integer[name].grid.decode(codes[name]).astype(np.float64) for name in node.inputs]
    outputs = [integer[name] for name in node.outputs]
    for tensor, exact in zip(outputs, node.quantized().run(inputs, outputs), strict=True):
        if not _within(tensor, codes[tensor.name], exact):
            yield f"`lower` gives a node that is far from the float one, at {tensor.grid.dtype}"


def _within(tensor: ir.Tensor, codes: Array, values: Array) -> bool:
    error = np.abs(codes.astype(int) - tensor.grid.encode(values)).max()
    return error <= (0 if tensor.indices else 2 + _LOWERING_ERROR * tensor.grid.magnitude)


def _false_integer_claims(graph: ir.Graph, node: ir.IntNode, codes: list[Array]) -> Iterator[str]:
    inputs, outputs = ([graph[name] for name in names] for names in (node.inputs, node.outputs))

    def value(*given: Array) -> Array:
        is_layer = isinstance(node, ir.IntLayer)
        return node.evaluate(*given) if is_layer else node.run(given, outputs)[0]

    y = value(*codes)
    if isinstance(node, ir.IntLayer):
        worst = _worst_accumulator(node, inputs, codes)
        if np.any(worst > ir.accumulator_bound(node, inputs)):
            yield f"`bound` is too low: its accumulator reaches {worst.max():,}"
    for number, (source, x) in enumerate(zip(inputs, codes, strict=True)):
        if node.reads_in_place(number) and not stays_in_place(value, codes, number):
            yield "`reads_in_place` or `elementwise` is false"
        reach = node.rows_needed(number, source, outputs[0])
        for row in range(len(y)) if reach else ():
            assert reach is not None
            distance = np.arange(len(x)).reshape(-1, 1, 1) - reach.start(row)
            other = np.where((distance >= 0) & (distance < reach.span), x, ~x)
            if np.any(value(*codes[:number], other, *codes[number + 1 :])[row] != y[row]):
                yield f"`rows_needed` leaves out rows that row {row} reads"
    some = np.s_[..., :0:-1]
    if node.channels_alike and not np.array_equal(value(*(x[some] for x in codes)), y[some]):
        yield "`channels_alike` is false"
    run = node.view(inputs, outputs[0])
    if run and np.any(y.ravel() != codes[run[0]].ravel()[run[1] :][: y.size]):
        yield "`view` is false"


def _worst_accumulator(node: ir.IntLayer, inputs: Sequence[ir.Tensor], start: list[Array]) -> Array:
    """The greatest magnitude, by channel, on corners of the inputs' range.

    Probing each element alone tells which way it moves each accumulator. The corners that follow
    those ways are the very worst for a linear operator, and a good guess for any other.
    """
    sizes = [x.size for x in inputs]
    if sum(sizes) > _MOST_ELEMENTS:
        raise ValueError(f"give the kit nodes whose inputs have {_MOST_ELEMENTS} elements at most")

    def at(highs: Array) -> Array:
        corner = [
            np.where(part, x.grid.highest, x.grid.lowest).astype(x.grid.dtype).reshape(x.shape)
            for x, part in zip(inputs, np.split(highs, np.cumsum(sizes)[:-1]), strict=True)
        ]
        return node.evaluate(*corner).astype(np.int64)

    count = sum(sizes)
    lowest = at(np.zeros(count, bool))
    rises = np.stack([at(probe) - lowest for probe in np.eye(count, dtype=bool)])
    rises = rises.reshape(count, -1, lowest.shape[2])
    ways = [rises[:, np.abs(rises[..., c]).sum(axis=0).argmax(), c] for c in range(rises.shape[2])]
    corners = [side for way in ways for side in (way > 0, way < 0)]
    corners += list(np.random.default_rng(0).random((11, count)) < np.linspace(0, 1, 11)[:, None])
    return np.abs([node.evaluate(*start), *map(at, corners)]).max(axis=(0, 1, 2))


def _export_faults(graph: ir.Graph, node: ir.IntNode, codes: Mapping[str, Array]) -> Iterator[str]:
    """An operator need not have a QDQ form, but one that it has must be right."""
    from ..frontend.runtime import open_session

    if type(node).export is ir.IntNode.export or not node.inputs:
        return
    inputs, outputs = graph.ports_of(node)
    alone = replace(graph, inputs=inputs, outputs=outputs).with_nodes([node])
    feed = {name: graph[name].grid.decode(codes[name]) for name in node.inputs}
    results = open_session(to_onnx(alone)).run(None, feed)
    for name, result in zip(node.outputs, results, strict=True):
        if not _within(graph[name], codes[name], result):
            yield f"`export` differs from the reference, at {graph[name].grid.dtype}"

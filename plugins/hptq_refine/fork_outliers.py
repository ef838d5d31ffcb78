"""The `fork-outliers` pass."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import Pass

from .ranges import extremes_of
from .sampling import Selection
from .widths import listed

#: Outlier channels show in nearly every sample, so this many find them.
_SAMPLES = 8


@dataclass(frozen=True)
class ForkOutliers(Pass):
    """Compute a norm twice where its result has outlier channels, and is also a residual.

    The residual stream must keep its units, since the next norm reads it, and can have 16 bits. The
    copy is read only by linear layers, so `scale-channels` moves the spread of its channels into
    their weights, as SmoothQuant does, and 8 bits hold it.

    ratio: how many times as wide as its median channel a tensor must be. At 4, that costs two bits.
    """

    name = "fork-outliers"
    only_in_turn = True

    ratio: float = 4.0

    def __post_init__(self) -> None:
        if not self.ratio >= 1:
            raise HptqError(f"{self.name}.ratio must be at least 1, not {self.ratio}.")

    def apply(self, graph: Graph) -> Graph:
        if not (norms := [node for node in graph.of_type(ir.GainLayer) if _is_shared(graph, node)]):
            return graph
        executor = Executor(graph)
        traces = (executor.trace(graph.feed(sample)) for sample in Selection.of(_SAMPLES))
        seen = [[extremes_of(trace[node.output]) for node in norms] for trace in traces]
        copies = {
            node.output: _copy_of(graph, node)
            for node, extremes in zip(norms, zip(*seen, strict=True), strict=True)
            if np.ptp(extremes) > self.ratio * np.median(np.ptp(extremes, axis=(0, 1)))
        }
        nodes: list[ir.Node] = []
        for node in graph.nodes:
            if isinstance(node, ir.Linear) and node.input in copies:
                node = replace(node, inputs=(copies[node.input].output, *node.inputs[1:]))
            nodes += filter(None, [copies.get(node.output), node])
        tensors = [ir.Tensor(name=x.output, shape=graph[old].shape) for old, x in copies.items()]
        result = graph.with_nodes(nodes, tensors)
        names = listed([node.name for node in norms if node.output in copies])
        note = f"Computes {names} twice, to keep outlier channels out of the 8-bit copy."
        return result.with_note(note) if copies else graph


def _is_shared(graph: Graph, node: ir.GainLayer) -> bool:
    """Whether linear layers multiply its result, and something else needs that too."""
    uses = [
        isinstance(reader, ir.Linear) and number == 0
        for reader in graph.consumers(node.output)
        for number, name in enumerate(reader.inputs)
        if name == node.output
    ]
    is_free = graph[node.output].quantizer is None and not node.weight_storage[0]
    return is_free and any(uses) and (graph.is_output(node.output) or not all(uses))


def _copy_of(graph: Graph, node: ir.Node) -> ir.Node:
    name = f"{node.output}/smooth"
    while name in graph.tensors:
        name += "_"
    return replace(node, name=f"{node.name}/smooth", output=name, fused=(node.name, *node.fused))

"""Which tensors need no grid of their own, and what a grid has to hold."""

import numpy as np

from hptq_tvm.ir import Array, Graph, Node, Rearrangement


def keeps_grid(graph: Graph, node: Node) -> bool:
    """Whether a node only picks values of one tensor, so that the same grid serves its output."""
    if not node.copies or len(set(node.inputs)) != 1:
        return False
    added = [*pad_values(graph, node.output)]
    if isinstance(node, Rearrangement) and node.fill is not None:
        added.append(node.fill)
    if not any(map(np.any, added)):
        return True
    seen, values = graph[node.input].observed, np.concatenate(added)
    within = (seen.minimum.min() <= values) & (values <= seen.maximum.max())
    return bool(np.all(within | (values == 0)))


def pad_values(graph: Graph, tensor: str) -> list[Array]:
    """What its readers pad a tensor with. No sample shows these, but its grid must hold them."""
    paddings = (node.input_padding for node in graph.consumers(tensor) if node.input == tensor)
    return [values for values in paddings if values is not None]

"""Lets a scan keep no more of its steps than the graph reads."""

from dataclasses import replace

from ... import ir
from ...ir import Graph


def trimmed(graph: Graph) -> Graph:
    """Without the scans' unread outputs, and with one step of those read only at the last."""
    for old in graph.of_type(ir.Repeating):
        node, taken = graph.producer(old.output), {}
        assert isinstance(node, ir.Repeating)
        for name, (number, every) in zip(node.outputs, node.taken, strict=True):
            if graph.is_output(name) or graph.consumers(name):
                shorter = _last_step_only(graph, node, name) if every else None
                graph, taken[name] = shorter or graph, (number, every and not shorter)
        if tuple(taken.values()) != node.taken:
            first, *more = taken
            new = replace(node, output=first, more_outputs=tuple(more), taken=(*taken.values(),))
            graph = graph.with_nodes(new if x.output == node.output else x for x in graph.nodes)
    return graph


def _last_step_only(graph: Graph, node: ir.Repeating, name: str) -> Graph | None:
    """The graph in which the tensor holds one step, if only moves read it, and only that step."""
    tensor, moves = graph[name], []
    size = tensor.size // node.steps
    start = node.order[-1] * size
    for move in graph.consumers(name):
        if not isinstance(move, ir.Rearrangement):
            return None
        pieces = []
        for piece in move.pieces:
            if move.inputs[piece.source] == name:
                low, high = piece.ends()[0]
                if low < start or high >= start + size:
                    return None
                piece = replace(piece, source_offset=piece.source_offset - start)
            pieces.append(piece)
        moves.append(replace(move, pieces=tuple(pieces)))
    rows, columns, channels = tensor.shape
    shorter = replace(tensor, shape=(rows // node.steps, columns, channels))
    return None if graph.is_output(name) else graph.update(moves, [shorter])

"""Tidies what the converters emit: regroups a dense layer's channels, and fuses neighbours."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeGuard, TypeVar

import numpy as np

from .. import ir, plugins
from ..ir import Array, Graph, Layer, Linear, Node, Piece, Tensor
from ..names import Names
from .limits import MAX_PARTS
from .masks import without_certain_masks
from .pieces import factor

R = TypeVar("R", Layer, ir.Activation)


def regroup(graph: Graph) -> Graph:
    """Make the channels that each move takes from a dense layer a run, or a layer of their own.

    A run is quick to copy, which a shuffle needs. A layer of their own has its own threshold and
    can hold the activation that follows, which a gate, a detector's head or attention needs.
    Masks are resolved first, since that changes which channels the moves take.
    """
    regrouper = _Regrouper(graph := without_certain_masks(graph))
    for layer in graph.of_type(Layer):
        if layer.splits_by_channel and not layer.elementwise:
            regrouper.visit(layer)
    nodes = [new for node in graph.nodes for new in regrouper.nodes.get(node.output, [node])]
    return graph.with_nodes(nodes, regrouper.tensors.values())


def _is_channelwise(node: Node | None) -> TypeGuard[Layer]:
    return isinstance(node, Layer) and node.elementwise and node.splits_by_channel


class _Regrouper:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.tensors = graph, dict(graph.tensors)
        #: What takes the place of the node that wrote each tensor.
        self.nodes: dict[str, list[Node]] = {}
        self.tensor_names = Names(taken=graph.tensors)
        self.node_names = Names(taken=(node.name for node in graph.nodes))

    def visit(self, dense: Layer) -> None:
        graph, layers = self.graph, [dense]
        while _is_channelwise(reader := graph.sole_consumer(layers[-1].output)):
            layers.append(reader)
        tensor = graph[layers[-1].output]
        readers = [self.nodes.get(n.output, [n])[0] for n in graph.consumers(tensor.name)]
        moves = [reader for reader in readers if isinstance(reader, ir.Rearrangement)]
        if len(moves) < len(readers) or graph.is_output(tensor.name):
            return
        groups = _groups(tensor, moves)
        after = [node for move in moves for node in graph.consumers(move.output)]
        gains = (_is_channelwise(n) or (graph.macs(n) and not isinstance(n, Linear)) for n in after)
        if 1 < len(groups) <= MAX_PARTS and any(gains):
            self.divide(layers, moves, groups)
        elif not np.array_equal(order := np.concatenate(groups), np.arange(tensor.channels)):
            self.divide(layers, moves, [order])

    def divide(
        self, layers: Sequence[Layer], moves: Sequence[ir.Rearrangement], parts: list[Array]
    ) -> None:
        old = self.graph[layers[-1].output]
        sources = [layers[0].input] * len(parts)
        for layer in layers:
            self.nodes[layer.output] = []
            for number, channels in enumerate(parts):
                name = self.node_names.claim(layer.name) if number else layer.name
                output = self.tensor_names.claim(layer.output) if number else layer.output
                fused = (*layer.fused, layer.name) if number else layer.fused
                part = replace(
                    layer, name=name, inputs=(sources[number],), output=output, fused=fused
                )
                self.nodes[layer.output].append(only_channels(part, channels))
                self.tensors[output] = Tensor(name=output, shape=(*old.shape[:2], len(channels)))
                sources[number] = output
        for move in moves:
            rewired = _rewire(move, old, dict(zip(sources, parts, strict=True)), self.graph)
            self.nodes[move.output] = [self.simplify(rewired)]

    def simplify(self, move: ir.Rearrangement) -> Node:
        """A move that has become a plain copy is an empty map, which its layer can absorb."""
        source, output = self.tensors[move.input], self.tensors[move.output]
        if source.shape == output.shape and move.is_reshape(source, output):
            return ir.operator("hptq.map")(
                name=move.name, inputs=move.inputs, output=move.output, fused=move.fused
            )
        return move


def _elements(move: ir.Rearrangement, tensor: Tensor) -> tuple[Array, Array]:
    """The elements that a move reads from a tensor, and those that it writes them to."""
    pieces = [piece for piece in move.pieces if move.inputs[piece.source] == tensor.name]
    read, written = (np.concatenate(side) for side in zip(*map(Piece.indices, pieces), strict=True))
    order = np.argsort(written)
    return read[order], written[order]


def _groups(tensor: Tensor, moves: Sequence[ir.Rearrangement]) -> list[Array]:
    """The channels that are read at all, grouped by the moves that read them."""
    readers: dict[int, list[int]] = defaultdict(list)
    for number, move in enumerate(moves):
        counts = np.bincount(_elements(move, tensor)[0] % tensor.channels)
        for channel in np.flatnonzero(counts).tolist():
            readers[channel].append(number)
    groups = defaultdict(list)
    for channel in sorted(readers):
        groups[tuple(readers[channel])].append(channel)
    return [np.array(channels) for channels in groups.values()]


def only_channels(record: R, channels: Array) -> R:
    """A layer that computes only these channels: all its arrays have them as their first axis."""
    changes: dict[str, Any] = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, np.ndarray):
            changes[field.name] = value[channels]
        elif isinstance(value, ir.Activation):
            changes[field.name] = only_channels(value, channels)
    return replace(record, **changes)


def _rewire(
    move: ir.Rearrangement, old: Tensor, parts: Mapping[str, Array], graph: Graph
) -> ir.Rearrangement:
    """The move that reads from `parts`, which now hold these channels of `old`."""
    inputs = [name for name in move.inputs if name != old.name]
    pieces = [
        replace(piece, source=inputs.index(move.inputs[piece.source]))
        for piece in move.pieces
        if move.inputs[piece.source] != old.name
    ]
    read, written = _elements(move, old)
    pixel, channel = np.divmod(read, old.channels)
    for name, channels in parts.items():
        position = np.full(old.channels, -1)
        position[channels] = np.arange(len(channels))
        if (inside := position[channel] >= 0).any():
            offsets = (pixel * len(channels) + position[channel])[inside]
            pieces += factor(len(inputs), offsets, written[inside], graph[move.output].shape)
            inputs.append(name)
    pieces.sort(key=lambda piece: piece.offset)
    return replace(move, inputs=tuple(inputs), pieces=tuple(pieces))


def gathered(graph: Graph) -> Graph:
    """`fuse`, and put each operator in the place of the pieces that it is spelled out in."""
    graph = fuse(graph)
    for offer in plugins.offers("hptq_operators").values():
        if (changed := offer.value.from_pieces(graph)) is not graph:
            graph = fuse(changed)
    return graph


def fuse(graph: Graph) -> Graph:
    """Give layers their biases and activations, where nothing else reads what lies between."""
    readers = Counter(name for node in graph.nodes for name in node.inputs)
    readers.update(port.tensor for port in graph.outputs)
    nodes: dict[str, Node] = {}
    places: dict[str, int] = {}
    for place, node in enumerate(graph.nodes):
        before = nodes.get(node.input) if node.inputs and readers[node.input] == 1 else None
        if before and isinstance(node, Layer) and (joined := _join(before, node)):
            names = tuple(dict.fromkeys((*before.fused, *node.fused, node.name)))
            place = places[nodes.pop(node.input).output]
            node = replace(joined, output=node.output, fused=names)
        nodes[node.output], places[node.output] = node, place
    return graph.with_nodes(sorted(nodes.values(), key=lambda node: places[node.output]))


def _join(before: Node, layer: Layer) -> Node | None:
    if isinstance(before, ir.GainLayer) and isinstance(layer, ir.ChannelScaling):
        if not before.activation.is_identity:
            return None
        scale, bias = before.scale * layer.scale, before.bias * layer.scale + layer.bias
        return replace(before, scale=scale, bias=bias, activation=layer.activation)
    if isinstance(layer, ir.ChannelScaling) and np.all(layer.scale == 1):
        if isinstance(before, Linear) and before.activation.is_identity and not before.elementwise:
            return replace(before, bias=before.bias + layer.bias, activation=layer.activation)
    elif layer.only_activates and layer.activation.is_identity:
        return before
    elif layer.only_activates and isinstance(before, Layer):
        return before.followed_by(layer.activation)
    return None

"""Batch-normalization folding."""

from dataclasses import dataclass, fields, replace

import numpy as np

from hptq_tvm.ir import Array, ChannelScaling, Conv, Graph, Node, Rearrangement, Tensor

from .equalize import only_convolved
from .stage import PaperStage


@dataclass(frozen=True)
class FoldBatchNorm(PaperStage):
    """Fold each batch norm, and any other scale and bias by channel, into a convolution.

    It goes into the convolution before it, also across reshapes, or else into those after it.
    One that can go into neither becomes a depthwise convolution of its own.

    forwards: whether one may go into the convolutions after it. The paper folds only backwards.
    """

    name = "fold-batch-norm"
    departures = ("forwards",)

    forwards: bool = True

    def apply(self, graph: Graph) -> Graph:
        graph = _fold_backwards(graph)
        nodes = {node.output: node for node in graph.nodes}
        for norm in graph.of_type(ChannelScaling):
            readers = only_convolved(graph, norm.output) if self.forwards else []
            if readers and all(_folds_forwards(graph, norm, conv) for conv in readers):
                nodes |= {conv.output: _after(norm, conv) for conv in readers}
            else:
                nodes[norm.output] = _as_conv(norm)
        return graph.with_nodes(nodes.values())


def _fold_backwards(graph: Graph) -> Graph:
    nodes, renewed = {node.output: node for node in graph.nodes}, []
    for norm in graph.of_type(ChannelScaling):
        moves, moved = _above_moves(graph, nodes, norm)
        layer = nodes.get(moved.input) if graph.sole_consumer(moved.input) else None
        if (folded := _folded_into(layer, moved)) is None:
            continue
        # The last node of the chain takes the norm's place, and writes its tensor.
        *chain, last = folded, *moves
        nodes[folded.output], nodes[norm.output] = folded, replace(last, output=norm.output)
        renewed += [Tensor(name=node.output, shape=graph[node.output].shape) for node in chain]
    return graph.with_nodes(nodes.values(), renewed)


def _above_moves(
    graph: Graph, nodes: dict[str, Node], norm: ChannelScaling
) -> tuple[list[Rearrangement], ChannelScaling]:
    """The moves that a norm can rise above, in their order, and the norm as it is there."""
    moves: list[Rearrangement] = []
    while isinstance(move := nodes.get(norm.input), Rearrangement) and graph.sole_consumer(
        norm.input
    ):
        if len(move.inputs) != 1 or (risen := _before_move(graph, norm, move)) is None:
            break
        moves.insert(0, move)
        norm = risen
    return moves, norm


def _before_move(graph: Graph, norm: ChannelScaling, move: Rearrangement) -> ChannelScaling | None:
    """The same norm on the move's input, if each input channel meets only one scale and bias."""
    source, target = graph[move.input], graph[move.output]
    if move.has_gaps(target):
        return None
    read, written = np.concatenate([piece.indices() for piece in move.pieces], axis=1)
    read, written = read % source.channels, written % target.channels
    becomes = np.zeros(source.channels, int)
    becomes[read] = written
    parts = {field.name: getattr(norm.activation, field.name) for field in fields(norm.activation)}
    parts = {name: values for name, values in parts.items() if isinstance(values, np.ndarray)}
    for values in (norm.scale, norm.bias, *parts.values()):
        if np.any(values[becomes][read] != values[written]):
            return None
    activation = replace(norm.activation, **{name: v[becomes] for name, v in parts.items()})
    scale, bias = norm.scale[becomes], norm.bias[becomes]
    return replace(norm, inputs=move.inputs, scale=scale, bias=bias, activation=activation)


def _folded_into(layer: Node | None, norm: ChannelScaling) -> Conv | ChannelScaling | None:
    if not isinstance(layer, Conv | ChannelScaling) or not layer.activation.is_identity:
        return None
    if isinstance(layer, ChannelScaling):
        layer = replace(layer, scale=layer.scale * norm.scale)
    elif layer.residual is None:
        weight = _float32(layer.weight * norm.scale.reshape(-1, 1, 1, 1))
        layer = replace(layer, weight=weight, quantization=None)
    else:
        return None
    bias = _float32(layer.bias.astype(np.float64) * norm.scale + norm.bias)
    return replace(layer, bias=bias, activation=norm.activation, fused=_names(layer, norm))


def _folds_forwards(graph: Graph, norm: ChannelScaling, conv: Conv) -> bool:
    """Padding must become the value that the norm turns into it, which the grid must then hold.

    That is the mean where the norm prepares a model's input, but may be anything further in.
    """
    if not norm.activation.is_identity:
        return False
    if not any(conv.window.pads) or (conv.pad_value is None and not norm.bias.any()):
        return True
    return graph.producer(norm.input) is None and bool(np.all(norm.scale != 0))


def _after(norm: ChannelScaling, conv: Conv) -> Conv:
    padding = (0 if conv.pad_value is None else conv.pad_value) - norm.bias
    padded = any(conv.window.pads) and padding.any()
    return replace(
        conv,
        inputs=(norm.input, *conv.inputs[1:]),
        weight=_float32(conv.weight * conv.spread(norm.scale)),
        bias=_float32(conv.bias + conv.response_to(norm.bias)),
        pad_value=_float32(padding / norm.scale) if padded else None,
        quantization=None,
        fused=_names(conv, norm),
    )


def _as_conv(norm: ChannelScaling) -> Conv:
    return Conv(
        name=norm.name,
        inputs=norm.inputs,
        output=norm.output,
        fused=norm.fused,
        activation=norm.activation,
        weight=_float32(norm.scale).reshape(-1, 1, 1, 1),
        bias=_float32(norm.bias),
        groups=len(norm.scale),
    )


def _names(layer: Node, norm: ChannelScaling) -> tuple[str, ...]:
    return (*layer.fused, norm.name, *norm.fused)


def _float32(values: Array) -> Array:
    return values.astype(np.float32, copy=False)

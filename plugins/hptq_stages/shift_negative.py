"""Shift negative correction."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Level, Node

from .search import histogram_points
from .stage import PaperStage
from .statistics import class_scores, pad_values, shifted


@dataclass(frozen=True)
class ShiftNegative(PaperStage):
    """Make a tensor with a small negative range unsigned, which halves its step.

    The layer adds the size of the minimum, rounded up to the grid, and the tensor's readers take
    it off again. A tensor stays as it is where one of them cannot, or where the shift
    would push so many values past the threshold that its squared error grows.

    alpha: shift where the minimum is less than this fraction of the threshold.
    outputs: whether the model's outputs may be shifted. Their offsets are in the package's header.
    rounded: whether the shift is rounded up to the grid. In the paper it is the minimum itself.
    checked: whether the error must fall, and no class score clip. The paper asks only `alpha`.
    linear: whether a layer without an activation may shift. The paper shifts only activations.
    folded: if false, each tensor shifts alone, as in the paper, and a reader that cannot take the
        shift off gets a subtraction before it, into 16 bits.
    """

    name = "shift-negative"
    needs = Level.FLOAT | Level.STATISTICS | Level.ACTIVATIONS
    layer_options = ("alpha",)
    departures = ("rounded", "checked", "linear", "folded")

    alpha: float = 0.25
    outputs: bool = True
    rounded: bool = True
    checked: bool = True
    linear: bool = True
    folded: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.alpha <= 1:
            raise HptqError(f"{self.name}.alpha cannot be {self.alpha}: it takes 0 to 1.")

    def apply(self, graph: Graph) -> Graph:
        # Tensors that are copies of one another shift together or not at all.
        groups = graph.grid_groups(lambda _node, _input: self.folded)
        scores = class_scores(graph)
        wanted = [(g, shift) for g in groups if (shift := self._shift_for(graph, g, scores))]
        if not self.folded:
            graph = _with_subtractions(graph, {g[0]: shift for g, shift in wanted if len(g) == 1})
        nodes, shifts = {node.output: node for node in graph.nodes}, dict[str, float]()
        for group, shift in wanted:
            if changed := _rewrite(graph, nodes, group, shift):
                nodes.update(changed)
                shifts.update(dict.fromkeys(group, shift))
        tensors = [_unsigned(graph[name], shift) for name, shift in shifts.items()]
        outputs = (_reading(p, graph[p.tensor], shifts.get(p.tensor, 0)) for p in graph.outputs)
        return replace(graph.update(nodes.values(), tensors), outputs=tuple(outputs))

    def _shift_for(self, graph: Graph, group: list[str], scores: set[str]) -> float:
        """The shift that these tensors need, or 0 if any of them is unfit for it."""
        is_output = any(map(graph.is_output, group))
        if (is_output and not self.outputs) or not graph.fixed_units.isdisjoint(group):
            return 0
        sources = [node for node in map(graph.producer, group) if not (node and node.copies)]
        layers = [node for node in sources if isinstance(node, ir.Layer)]
        if not layers or not (self.linear or all(_bends(layer.activation) for layer in layers)):
            return 0
        tensors = [graph[name] for name in group]
        depth = -min(_least(graph, tensor) for tensor in tensors)
        for tensor in tensors:
            grid, alpha = tensor.grid, self.at(graph, tensor.name).alpha
            if grid.dtype != "int8" or not 0 < depth < alpha * grid.threshold:
                return 0
        step = max(tensor.grid.step for tensor in tensors) / 2
        shift = math.ceil(depth / step) * step if self.rounded else depth
        gain = sum(_noise(tensor) - _noise(_unsigned(tensor, shift)) for tensor in tensors)
        tops = (t.observed.maximum.max() - t.grid.threshold for t in tensors if t.name in scores)
        is_safe = gain > 0 and all(top + shift <= 0 for top in tops)
        return shift if is_safe or not self.checked else 0


def _bends(activation: ir.Activation) -> bool:
    return activation.is_curved or activation.low is not None or activation.high is not None


def _with_subtractions(graph: Graph, shifts: dict[str, float]) -> Graph:
    """Put a map, which can take a shift off, before each reader that cannot.

    Its 16 bits span the same threshold, so that it adds next to no rounding of its own.
    """
    nodes: list[Node] = []
    wide: dict[str, ir.Tensor] = {}
    for node in graph.nodes:
        amounts = {name: shifts[name] for name in node.inputs if name in shifts}
        alone = ([shift * (x == name) for x in node.inputs] for name, shift in amounts.items())
        if not node.copies and all(_subtracting(graph, node, each) for each in alone):
            nodes.append(node)
            continue
        for name in (name for name in amounts if name not in wide):
            fresh = f"{name}.unshifted"
            while fresh in graph.tensors:
                fresh += "_"
            grid = ir.Quantizer(exponent=graph[name].grid.exponent - 8, bits=16, signed=True)
            wide[name] = replace(graph[name], name=fresh, quantizer=grid)
            nodes.append(ir.operator("hptq.map")(name=fresh, inputs=(name,), output=fresh))
        inputs = tuple(wide[name].name if name in amounts else name for name in node.inputs)
        nodes.append(replace(node, inputs=inputs))
    return graph.with_nodes(nodes, wide.values())


def _noise(tensor: ir.Tensor) -> float:
    values, counts = histogram_points(tensor.observed)
    return float(counts @ (tensor.grid.round(values) - values) ** 2)


def _least(graph: Graph, tensor: ir.Tensor) -> float:
    values = [tensor.observed.minimum, *pad_values(graph, tensor.name)]
    return float(np.concatenate(values).min())


def _rewrite(
    graph: Graph, nodes: dict[str, Node], group: list[str], shift: float
) -> dict[str, Node]:
    """The group's producers and readers after the shift; nothing if one of them cannot follow."""
    if any(name not in nodes for name in group):
        return {}
    changed: dict[str, Node] = {}
    for name in group:
        if (producer := _adding(nodes[name], shift, graph[name])) is None:
            return {}
        changed[name] = producer
    members = set(group)
    readers = {node.output: node for name in group for node in graph.consumers(name)}
    for output, original in readers.items():
        if not original.copies:
            shifts = [shift * (name in members) for name in original.inputs]
            if (reader := _subtracting(graph, changed.get(output, nodes[output]), shifts)) is None:
                return {}
            changed[output] = reader
    return changed


def _adding(node: Node, shift: float, output: ir.Tensor) -> Node | None:
    """The node with `shift` added to all that it writes."""
    if isinstance(node, ir.Rearrangement) and node.has_gaps(output):
        return replace(node, fill=_plus(node.fill, shift, output.channels))
    if node.copies:
        return node
    if not isinstance(node, ir.Layer):
        return None
    old = node.activation
    low, high = (None if bound is None else bound + shift for bound in (old.low, old.high))
    offset = _plus(old.offset, shift, output.channels)
    return replace(node, activation=replace(old, offset=offset, low=low, high=high))


def _subtracting(graph: Graph, node: Node, shifts: list[float]) -> Node | None:
    """The node that computes the same from inputs that are greater by `shifts`."""
    if isinstance(node, ir.Linear):
        if not shifts[0]:
            return replace(node, bias=(node.bias - np.float64(sum(shifts))).astype(np.float32))
        if not node.has_float_weights:
            return None  # Its codes would answer the shift differently from its weights.
        ones = [np.ones(graph[name].channels) for name in (*node.inputs, node.output)]
        units = [ir.Units(one, -shift * one) for one, shift in zip(ones, shifts, strict=False)]
        return node.rescaled(units, ones[-1], 0.0)
    if node.ignores_common_offset:
        return node
    if isinstance(node, ir.Sliding) and (any(node.window.pads) or not node.averages):
        return None  # Of the windows without weights, the method takes only the unpadded means.
    # A layer without a bias can take a constant off only if no bend comes before its offset.
    gains = node.offset_gains(graph)
    if gains is None or not isinstance(node, ir.Layer) or node.activation.is_curved:
        return None
    offset = _plus(node.activation.offset, -np.dot(gains, shifts), graph[node.output].channels)
    return replace(node, activation=replace(node.activation, offset=offset))


def _reading(port: ir.Port, tensor: ir.Tensor, shift: float) -> ir.Port:
    """The output that gives the same values from a tensor that is greater by `shift`."""
    if not shift:
        return port
    excess = shift if port.scale is None else shift * port.scale
    return replace(port, offset=_plus(port.offset, -excess, tensor.channels))


def _plus(values: ir.Array | None, amount: ir.Array | float, channels: int) -> ir.Array:
    return (np.zeros(channels, np.float32) if values is None else values) + np.asarray(
        amount, np.float32
    )


def _unsigned(tensor: ir.Tensor, shift: float) -> ir.Tensor:
    grid = ir.Quantizer(exponent=tensor.grid.exponent - 1, signed=False)
    return replace(tensor, quantizer=grid, statistics=shifted(tensor.observed, shift))

"""Takes masks out of the tensors, and hands them to the operators that they are meant for.

A model rules a place out by adding a huge value to its score. No grid holds both that and the
scores. So the walk follows each huge constant as a `Masked` value, and emits the same arithmetic on
the scores alone, up to a node whose result is ordinary again. The source's own nodes stay wherever
something else still needs them, so a value that is no mask is left as it was.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import ir
from ..errors import HptqError, warn
from ..ir import Array, Graph, Node
from ..ir.record import field_values
from ..names import Names
from .builder import GraphBuilder, Site, View
from .channelwise import activate
from .expressions import expression_of
from .layout import compact
from .masked import MARGIN, Masked, TakesMask, blur_at, constant, scaled, split

#: A constant of this size is a mask on sight: float32 keeps only multiples of 8 in a sum with it.
CERTAIN = 1e8
#: The least that samples may show to be one: the usual -1e4, over the root of 100 features.
LEAST_SAMPLED = 999.0
#: The statistics hold squares in float32, which ends at 2**128.
_TOO_LARGE = 2.0**60
#: The weakest mask after any scaling. Its exponential is below the least float32 number.
_WEAKEST = 104.0
#: An activation has reached its limit if it moves by less than a few 16-bit steps of a unit.
_FLAT = 1e-4
#: A gate holds so many whole numbers, which gives it an exact grid.
_GATE_VALUES = 256


@dataclass(frozen=True)
class Resolution:
    graph: Graph
    #: What was taken for a mask in the tensors of the graph that was given.
    masked: dict[str, Masked]
    #: The outputs that now hold their mask in their offsets.
    offset_outputs: tuple[ir.Port, ...] = ()

    def findings(self) -> Iterator[tuple[Masked, str]]:
        """Each mask that reaches an output or stays in a tensor, and a message about it."""
        for port in self.offset_outputs:
            value = self.masked[port.tensor]
            message = (
                f"Output {port.name!r} holds a mask of {_shown(value)}, which no code can hold. It"
                " is in the output's offsets: add them before you compare the codes."
            )
            yield value, message
        kept = {n: x for n, x in self.masked.items() if n in self.graph.tensors and not x.spent}
        for name, value in kept.items():
            readers = [node for node in self.graph.consumers(name) if node.output not in kept]
            if readers or self.graph.is_output(name):
                where = f"node {readers[0].name!r}" if readers else "an output"
                message = (
                    f"The value {_shown(value)} in {name!r} reaches {where}, where it is no mask,"
                    " and a grid that holds it has no steps left for the other values. Let a mask"
                    " lead to a softmax, a maximum or a function that levels off, or cut the model"
                    " before it with --outputs."
                )
                yield value, message


def _shown(value: Masked) -> str:
    level = max(value.levels, key=abs)
    return f"{level if abs(level) <= np.finfo(np.float32).max else level * math.inf:.3g}"


def report(value: Masked, message: str) -> None:
    """Warn of a finding, or refuse a value that calibration could not even measure."""
    if np.abs(value.levels).max() >= _TOO_LARGE:
        raise HptqError(message)
    warn(message)


def without_certain_masks(graph: Graph) -> Graph:
    """Resolve the masks that need no samples to be told from values, and refuse other infinity."""
    resolution = resolve_masks(graph, CERTAIN)
    for finding in resolution.findings():
        report(*finding)
    for node in resolution.graph.nodes:
        arrays = (x for x in field_values(node).values() if isinstance(x, np.ndarray))
        if any(x.dtype.kind == "f" and np.isinf(x).any() for x in arrays):
            raise HptqError(
                f"Node {node.name!r} has a constant that holds infinity, and is no mask. Check the"
                " training and the export."
            )
    return resolution.graph


def resolve_masks(graph: Graph, least: float, doubted: Collection[str] = ()) -> Resolution:
    """Take constants from `least` on for masks, but in the `doubted` tensors.

    Below `CERTAIN`, the caller must hold `Resolution.masked` against samples.
    """
    with np.errstate(all="ignore"):
        return _MaskWalk(graph, least, doubted).run()


class _MaskWalk:
    def __init__(self, graph: Graph, least: float, doubted: Collection[str]) -> None:
        self.graph, self.least, self.doubted = graph, least, doubted
        self.builder = GraphBuilder(Names(), Names(taken=graph.tensors))
        self.masked: dict[str, Masked] = {}
        for tensor in graph.tensors.values():
            self.builder.adopt(tensor)

    def run(self) -> Resolution:
        graph, builder = self.graph, self.builder
        for node in graph.nodes:
            builder.site = Site(node.name, node.output)
            builder.nodes[node.output] = node
            if node.output not in self.doubted and (result := self.visit(node)) is not None:
                self.record(node, result)
        if len(builder.tensors) == len(graph.tensors):
            return Resolution(graph, self.masked)
        outputs = tuple(map(self.output, graph.outputs))
        moved = tuple(
            old for old, new in zip(graph.outputs, outputs, strict=True) if old is not new
        )
        graph = replace(graph, outputs=outputs).with_nodes(builder.nodes.values(), builder.tensors)
        return Resolution(self.with_exact_gates(self.renamed(graph)), self.masked, moved)

    def record(self, node: Node, result: Masked) -> None:
        if not result.is_plain:
            if result.weakest < _WEAKEST:
                return
            self.masked[node.output] = result
        if result.is_plain or result.spent:
            scores = self.builder.place(result.scores, None)
            del self.builder.nodes[node.output]  # Its successor must come after the new nodes.
            # Fusion joins this map to the node before it, which then writes the same tensor.
            self.builder.nodes[node.output] = ir.operator("hptq.map")(
                name=node.name, inputs=(scores.name,), output=node.output, fused=node.fused
            )

    def renamed(self, graph: Graph) -> Graph:
        """A new node takes the very name of the one that it stands for, if that one is gone."""
        sources, names = {node.name: node for node in self.graph.nodes}, Names()
        names.taken.update(node.name for node in graph.nodes if node is sources.get(node.name))

        def rename(node: Node) -> Node:
            if node is sources.get(node.name):
                return node
            stem = node.name if node.name in sources else node.name.rpartition(".")[0]
            if stem not in sources:
                return replace(node, name=names.claim(node.name))
            return replace(node, name=names.claim(stem), fused=sources[stem].fused)

        return graph.update(map(rename, graph.nodes))

    def with_exact_gates(self, graph: Graph) -> Graph:
        """A gate needs the grid of whole numbers even if few samples close it, or none."""
        gates = [name for name in self.builder.gates if name in graph.tensors]
        tensors = [graph[name] for gate in gates for name in _sources_of_gate(graph, gate)]
        free = (tensor for tensor in tensors if not tensor.quantizer and not tensor.indices)
        return graph.update(tensors=[replace(x, indices=_GATE_VALUES) for x in free])

    def output(self, port: ir.Port) -> ir.Port:
        """A mask that is the same in every pixel fits the port's offsets."""
        value = self.masked.get(port.tensor)
        if value is None or value.gate is not None or any(port in x for x in self.graph.states):
            return port
        if compact(value.penalty).shape[:2] != (1, 1) or port.scale is not None:
            return port
        if not all(-_TOO_LARGE < level < 0 for level in value.levels):
            return port
        self.builder.site = Site(port.name, port.tensor)
        tensor = self.builder.emit(
            ir.operator("hptq.map")(), [self.builder.place(value.scores, None)]
        )
        offset = value.penalty[0, 0] + (0 if port.offset is None else port.offset)
        return replace(port, tensor=tensor.name, offset=offset.astype(np.float32))

    def visit(self, node: Node) -> Masked | None:
        """The node's result, if it reads or starts a mask and can keep that apart."""
        if node.more_outputs:
            return None
        activation = node.activation if isinstance(node, ir.Layer) else ir.IDENTITY
        bare = node if activation.is_identity else replace(node, activation=ir.IDENTITY)  # type: ignore[call-arg]
        if self.masked.keys().isdisjoint(node.inputs):
            if (result := self.started(bare)) is None:
                return self.started_by(bare, activation)
        else:
            result = self.carried(bare, [self.operand(name) for name in node.inputs])
        return (
            result if result is None or activation.is_identity else self.ended(result, activation)
        )

    def operand(self, name: str) -> Masked:
        return self.masked.get(name) or Masked.plain(self.builder.addresses(self.graph[name]))

    def emit(self, node: Node, *inputs: Array) -> Array:
        tensors = [self.builder.place(addresses, None) for addresses in inputs]
        return self.builder.addresses(self.builder.emit(node, tensors))

    def emit_on_inputs(self, node: Node) -> Array:
        tensors = [self.graph[name] for name in node.inputs]
        return self.builder.addresses(self.builder.emit(node, tensors))

    def split_bias(self, bias: Array) -> tuple[Array, Array]:
        """A bias that is huge throughout may be that of a layer in huge units."""
        ordinary, penalty = split(bias, self.least)
        stands_out = not penalty.all() and np.abs(ordinary).max() * MARGIN < self.least
        if self.least >= CERTAIN and not stands_out and np.isfinite(bias).all():
            return bias, np.zeros(bias.shape)
        return ordinary, penalty

    def started(self, node: Node) -> Masked | None:
        """The mask in a node's own constants."""
        if isinstance(node, ir.KnownValue):
            ordinary, penalty = split(node.value, self.least)
            if penalty.any():
                return Masked.of(constant(self.builder, ordinary, ordinary.shape), penalty)
        elif isinstance(node, ir.Rearrangement):
            if node.fill is not None and split(node.fill, self.least)[1].any():
                return self.rearranged(node, [self.operand(name) for name in node.inputs])
        elif isinstance(node, ir.ChannelScaling) and np.abs(node.scale).min() >= self.least:
            return self.gate_of(node)
        elif isinstance(node, ir.Linear):
            bias, penalty = self.split_bias(node.bias)
            if penalty.any():
                scores = self.emit_on_inputs(replace(node, bias=bias.astype(np.float32)))
                return Masked.of(scores, penalty)
        return None

    def gate_of(self, node: ir.ChannelScaling) -> Masked | None:
        """`(1 - x) * level`, or `x * level`, which only samples can tell from a change of units."""
        scale, gate = float(node.scale[0]), self.operand(node.input).scores
        if np.ptp(node.scale) or np.ptp(node.bias):
            return None
        if node.bias[0] == -scale:
            return self.gated(scaled(self.builder, gate, -1.0, 1.0), -scale)
        flipped = any(map(_flips, _sources_of_gate(self.graph, node.input).values()))
        return (
            self.gated(gate, scale)
            if not node.bias[0] and (flipped or self.least < CERTAIN)
            else None
        )

    def gated(self, gate: Array, level: float) -> Masked:
        zeros = Masked.plain(constant(self.builder, 0.0, gate.shape))
        return replace(zeros, gate=gate, level=level, blur=blur_at(level))

    def started_by(self, node: Node, activation: ir.Activation) -> Masked | None:
        """The mask that a function or a bound makes."""
        if activation.function is not None and field_values(activation).keys() == {"function"}:
            if not (level := _step_level(activation.function)) or abs(level) < self.least:
                return None
            steps = len(activation.function.steps())
            program = ir.Function(program=f"{activation.function.program}; div %{steps} {level!r}")
            gate = self.emit_on_inputs(replace(node, activation=ir.Activation(function=program)))  # type: ignore[call-arg]
            return self.gated(gate, level)
        for name, sign in (("high", -1), ("low", 1)) if activation.only_clips else ():
            bound = getattr(activation, name)
            if bound is not None and 0 < (hides := sign * bound >= self.least).mean() < 1:
                bounds: dict[str, Any] = {name: np.where(hides, -sign * np.inf, bound)}
                others = replace(activation, **bounds)
                scores = self.emit_on_inputs(replace(node, activation=others))  # type: ignore[call-arg]
                penalty = split(np.where(hides, bound, 0), self.least)[1]
                return Masked.of(scores, penalty)
        return None

    def carried(self, node: Node, operands: list[Masked]) -> Masked | None:
        x, builder = operands[0], self.builder
        if node.only_activates:
            return x
        if isinstance(node, ir.Rearrangement):
            return self.rearranged(node, operands)
        if isinstance(node, ir.ChannelScaling):
            bias, penalty = self.split_bias(node.bias)
            scores = scaled(builder, x.scores, node.scale, bias)
            if (product := x.times(node.scale.astype(float), scores)) is None or not penalty.any():
                return product
            return product.plus(builder, Masked.of(scores, penalty), scores)
        by_channel = x.gate is None and compact(x.penalty).shape[:2] == (1, 1)
        if by_channel and len(operands) == 1 and (gains := node.offset_gains(self.graph)):
            scores = self.emit(node, x.scores)
            penalty = np.broadcast_to(x.penalty[0, 0] * gains[0], scores.shape)
            return replace(x, scores=scores, penalty=penalty)
        if isinstance(node, ir.Sliding) and node.copies and len(operands) == 1:
            return ir.operator("hptq.masked_max").in_place_of(builder, node, x)
        return node.under_mask(builder, *operands) if isinstance(node, TakesMask) else None

    def rearranged(self, node: ir.Rearrangement, operands: list[Masked]) -> Masked | None:
        shape = self.graph[node.output].shape

        def move(arrays: list[Array], fill: Array) -> Array:
            return replace(node, fill=fill).rearranged(arrays, shape)

        fill, hiding = split(np.zeros(1) if node.fill is None else node.fill, self.least)
        scores = move([x.scores for x in operands], constant(self.builder, fill, shape)[0, 0])
        result = Masked.of(scores, move([x.penalty for x in operands], hiding))
        blurs = [x.blur for x in operands] + [result.blur] * bool(hiding.any())
        spent = not hiding.any() and all(x.spent or x.is_plain for x in operands)
        result = replace(result, blur=max(blurs), spent=spent)
        if not (levels := [x.level for x in operands if x.gate is not None]):
            return result
        if min(levels) < 0 < max(levels):
            return None
        zero = self.builder.constant(np.zeros(1))
        gates = [
            np.broadcast_to(zero, x.scores.shape) if x.gate is None else x.gate for x in operands
        ]
        return replace(result, gate=move(gates, zero), level=min(levels, key=abs))

    def ended(self, x: Masked, activation: ir.Activation) -> Masked | None:
        """An activation ends a mask where it levels off, and otherwise hands it on."""
        shape = x.scores.shape
        parts = field_values(activation)
        function = parts.pop("function", None)
        scores = activate(self.builder, View(x.scores), parts, function).addresses
        if x.is_plain:
            return Masked.plain(scores)
        # Where the penalty is zero, any level will do to probe with.
        hidden = compact(np.where(x.penalty != 0, x.penalty, x.level or x.levels[0]))
        hidden = np.broadcast_to(hidden, (*hidden.shape[:2], shape[2]))
        near, limit, far = (activation(hidden * (1 + side / MARGIN)) for side in (-1, 0, 1))
        if np.isfinite(limit).all() and np.abs(limit).min() >= _WEAKEST:
            level = activation(np.full(shape[2], x.level)) if x.level else np.zeros(1)
            if np.ptp(level):
                return None
            penalty = np.where(x.penalty != 0, limit, 0)
            return replace(x, scores=scores, penalty=penalty, level=float(level[0]))
        if not np.abs([near - limit, far - limit]).max() <= _FLAT or np.ptp(np.sign(x.levels)):
            return None
        if x.gate is None and compact(x.penalty).shape[:2] == (1, 1):
            for name, free in (("low", -np.inf), ("high", np.inf)):  # They pin the masked channels.
                parts[name] = np.where(x.penalty[0, 0], limit[0, 0], parts.get(name, free))
            return Masked.plain(activate(self.builder, View(x.scores), parts, function).addresses)
        where = ir.operator("hptq.substitute").where
        edge = np.full(shape[2], math.copysign(_WEAKEST, x.levels[0]))
        is_flat = np.abs(activation(edge) - limit).max() <= math.exp(1 - _WEAKEST)
        if function and is_flat and np.abs(activation(-edge)).max() > _TOO_LARGE:
            # The exponential of a hidden score could be far above all that are open.
            scores = where(self.builder, x, constant(self.builder, edge, shape))
            return Masked.plain(activate(self.builder, View(scores), parts, function).addresses)
        limits = constant(self.builder, limit, shape)
        return Masked.plain(where(self.builder, replace(x, scores=scores), limits))


def _step_level(function: ir.Function) -> float:
    """The value of a function that is otherwise zero, such as `Where(x > 0, 0, -1e9)`, or 0."""
    line = expression_of(function).polyline
    if line is None or any(part.slope for part in line.lines):
        return 0.0
    levels = {part.intercept for part in line.lines}
    return float(sum(levels)) if len(levels) == 2 and 0 in levels else 0.0


def _flips(node: Node | None) -> bool:
    """Whether a node is `1 - x`."""
    if not isinstance(node, ir.ChannelScaling) or not node.activation.is_identity:
        return False
    return bool(np.all(node.scale == -1) and np.all(node.bias == 1))


def _sources_of_gate(graph: Graph, gate: str) -> dict[str, Node | None]:
    """The tensors that a gate's whole numbers are moved or flipped from, with their writers."""
    found, waiting = {}, [gate]
    while waiting:
        name = waiting.pop()
        found[name] = node = graph.producer(name)
        if node and (_flips(node) or isinstance(node, ir.Rearrangement)):
            waiting += [x for x in node.inputs if x not in found]
    return found

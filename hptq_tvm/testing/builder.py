"""Builds small float graphs with seeded random weights."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import ir
from ..ir import Array

SWISH = ir.Function(program="sigmoid %0; mul %0 %1")


class Builder:
    """Each method adds a node and returns the name of its output.

    An `activation` is an `ir.Activation`, or one of "relu", "relu6", "prelu", "swish", "sigmoid".
    """

    def __init__(self, seed: int = 0) -> None:
        self.rng = np.random.default_rng(seed)
        self._inputs: list[ir.Port] = []
        self._nodes: list[ir.Node] = []
        self._tensors: dict[str, ir.Tensor] = {}

    def shape(self, tensor: str) -> ir.Shape:
        return self._tensors[tensor].shape

    def input(self, rows: int, columns: int, channels: int, name: str | None = None) -> str:
        """An input that the model takes as (1, rows, columns, channels)."""
        name = name or f"x{len(self._inputs) or ''}"
        self._tensors[name] = ir.Tensor(name=name, shape=(rows, columns, channels))
        self._inputs.append(ir.Port(name=name, shape=(1, rows, columns, channels), tensor=name))
        return name

    def node(
        self,
        cls: type[ir.Node],
        inputs: tuple[str, ...],
        shape: ir.Shape | None = None,
        **fields: Any,
    ) -> str:
        """Any node, from its fields. Any further outputs are `NAME:1`, `NAME:2` and so on."""
        name = fields.pop("name", f"{cls.op}{len(self._nodes)}")
        activation = fields.pop("activation", None)
        node = cls(name=name, inputs=inputs, output=name, **fields)
        shapes = ir.as_list(shape or node.output_shape(*map(self.shape, inputs)))
        node = replace(node, more_outputs=tuple(f"{name}:{n}" for n in range(1, len(shapes))))
        if activation:
            node = replace(node, activation=self._activation(activation, shapes[0][2]))  # type: ignore[call-arg]
        self._nodes.append(node)
        for output, own in zip(node.outputs, shapes, strict=True):
            self._tensors[output] = ir.Tensor(name=output, shape=own)
        return name

    def _add(self, op: str, *inputs: str, **fields: Any) -> str:
        return self.node(ir.operator(f"hptq.{op}"), inputs, **fields)

    def conv(
        self,
        x: str,
        channels: int,
        size: int = 1,
        stride: int = 1,
        groups: int = 1,
        residual: str | None = None,
        **fields: Any,
    ) -> str:
        """Padded by half its size. `fields` may give `window`, `weight`, `bias` and the rest."""
        window = fields.setdefault("window", _window(size, stride))
        shape = (channels, *window.size, self.shape(x)[2] // groups)
        weight = fields.pop(
            "weight", self.rng.normal(size=shape) * (2 / math.prod(shape[1:])) ** 0.5
        )
        bias = fields.pop("bias", self.rng.normal(size=channels) / 8)
        return self._add(
            "conv",
            *((x, residual) if residual else (x,)),
            weight=np.asarray(weight, np.float32).reshape(shape),
            bias=np.asarray(bias, np.float32),
            groups=groups,
            **fields,
        )

    def depthwise(self, x: str, size: int = 3, stride: int = 1, **fields: Any) -> str:
        channels = self.shape(x)[2]
        return self.conv(x, channels, size, stride, groups=channels, **fields)

    def batch_norm(self, x: str, **fields: Any) -> str:
        scale, bias = self.rng.normal(size=(2, self.shape(x)[2])).astype(np.float32)
        return self._add("affine", x, **{"scale": scale, "bias": bias, **fields})

    def map(self, x: str, activation: ir.Activation | str, **fields: Any) -> str:
        return self._add("map", x, activation=activation, **fields)

    def binary(self, kind: str, a: str, b: str, **fields: Any) -> str:
        return self._add("binary", a, b, kind=kind, **fields)

    def pool(
        self, kind: str, x: str, size: int | None = None, stride: int = 1, **fields: Any
    ) -> str:
        """A "max" or a "mean" of the taps inside the input; global without a size or a window."""
        shape = self.shape(x)
        window = fields.pop("window", _window(size, stride) if size else ir.Window(size=shape[:2]))
        if kind == "mean":
            counts = window.patches(np.ones((*shape[:2], 1), np.float32), 0).sum(axis=(2, 3, 4))
            kind, fields["weight"] = "sum", 1 / (counts if any(window.pads) else counts[:1, :1])
        return self._add("pool", x, kind=kind, window=window, **fields)

    def resize(self, x: str, rows: int, columns: int, linear: bool = True, **fields: Any) -> str:
        height, width, _ = self.shape(x)
        axes = {"rows": _axis(height, rows, linear), "columns": _axis(width, columns, linear)}
        return self._add("resize", x, **axes, **fields)

    def softmax(self, x: str, **fields: Any) -> str:
        return self._add("softmax", x, **fields)

    def argmax(self, x: str, **fields: Any) -> str:
        return self._add("argmax", x, **fields)

    def constant(self, value: Array) -> str:
        return self._add("constant", value=value.astype(np.float32))

    def concat(self, *parts: str) -> str:
        """Along the channels."""
        rows, columns, _ = self.shape(parts[0])
        widths = [self.shape(part)[2] for part in parts]
        pieces = tuple(
            ir.Piece(
                source=number,
                extents=(rows * columns, width),
                source_offset=0,
                source_strides=(width, 1),
                offset=sum(widths[:number]),
                strides=(sum(widths), 1),
            )
            for number, width in enumerate(widths)
        )
        return self._add("move", *parts, shape=(rows, columns, sum(widths)), pieces=pieces)

    def graph(self, *outputs: str) -> ir.Graph:
        """The verified graph. Without `outputs`, they are all the tensors that nothing reads."""
        read = {name for node in self._nodes for name in node.inputs}
        names = outputs or [x for node in self._nodes for x in node.outputs if x not in read]
        ports = tuple(
            ir.Port(name=name, shape=(1, *self.shape(name)), tensor=name) for name in names
        )
        graph = ir.Graph(inputs=tuple(self._inputs), outputs=ports, nodes=(), tensors=self._tensors)
        graph = graph.with_nodes(self._nodes)
        ir.verify(graph)
        return graph

    def _activation(self, activation: ir.Activation | str, channels: int) -> ir.Activation:
        if not isinstance(activation, str):
            return activation
        zeros = np.zeros(channels, np.float32)
        return {
            "relu": ir.Activation(low=zeros),
            "relu6": ir.Activation(low=zeros, high=zeros + 6),
            "prelu": ir.Activation(slope=np.linspace(-0.25, 0.75, channels, dtype=np.float32)),
            "swish": ir.Activation(function=SWISH),
            "sigmoid": ir.Activation(function=ir.Function(program="sigmoid %0")),
        }[activation]


def _window(size: int, stride: int) -> ir.Window:
    before, after = (size - 1) // 2, size // 2
    return ir.Window(
        size=(size, size), strides=(stride, stride), pads=(before, before, after, after)
    )


def _axis(old: int, new: int, linear: bool) -> ir.Interpolation:
    position = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
    if not linear:
        indices = np.floor(position + 0.5).astype(np.int32)[:, None]
        return ir.Interpolation(indices=indices, weights=np.ones((new, 1), np.float32))
    below = np.floor(position)
    indices = np.stack([below, np.minimum(below + 1, old - 1)], axis=1).astype(np.int32)
    weights = np.stack([1 - (position - below), position - below], axis=1).astype(np.float32)
    return ir.Interpolation(indices=indices, weights=weights)


def small_network(seed: int = 0) -> ir.Graph:
    """A MobileNet in little: batch norms, ReLU6, a swish, a residual, a pool and a softmax."""
    b = Builder(seed)
    stem = b.batch_norm(b.conv(b.input(12, 12, 3), 8, size=3, stride=2), activation="relu6")
    wide = b.batch_norm(b.conv(stem, 24), activation="swish")
    block = b.conv(b.depthwise(wide, activation="relu"), 8)
    features = b.conv(b.binary("add", block, stem), 16, size=3, activation="relu")
    return b.graph(b.softmax(b.conv(b.pool("mean", features), 5)))


def random_samples(graph: ir.Graph, count: int = 8, seed: int = 0) -> list[dict[str, Array]]:
    """Samples keyed by input name, uniform in -1..1."""
    rng = np.random.default_rng(seed)
    return [
        {port.name: rng.uniform(-1, 1, port.shape).astype(np.float32) for port in graph.inputs}
        for _ in range(count)
    ]

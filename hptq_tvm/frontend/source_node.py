"""What a converter works with: one node of the source model, and the means to add to the graph.

`Composer` and `Symbol` are the public way. The built-in converters also work on the addresses
behind a symbol, to spare a rearrangement wherever a layer can absorb it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partialmethod
from typing import Any, Literal

import numpy as np

from .. import plugins
from ..ir import Array, Graph, Node, Port, verify
from ..names import Names
from .builder import GraphBuilder, Site, View, three_axes
from .canonical import gathered, regroup
from .channelwise import Chain
from .layout import as_pixels
from .limits import Unsupported

#: An array is a constant.
SourceValue = View | Chain | np.ndarray
#: The opset whose operators and attributes `Composer.onnx` takes.
COMPOSER_OPSET = 20


@dataclass(frozen=True)
class SourceNode:
    """One ONNX node. A converter reads its `operands` and attributes, and adds to `build`."""

    builder: GraphBuilder
    kind: str
    opset: int
    attributes: Mapping[str, Any]
    #: None stands for an optional input that is left out.
    inputs: Sequence[SourceValue | None]
    output_count: int
    #: The numpy type of each input that varies, where the source model tells it.
    types: Mapping[int, str] = field(default_factory=dict)

    @property
    def build(self) -> Composer:
        return Composer(self.builder)

    @property
    def operands(self) -> list[Any]:
        """For each input: a `Symbol`, an array if it is a constant, or None if it is left out."""
        return [Symbol(self.build, x) if isinstance(x, View | Chain) else x for x in self.inputs]

    def attribute(self, name: str, default: Any = None) -> Any:
        return self.attributes.get(name, default)

    def value(self, position: int = 0) -> SourceValue:
        value = self.inputs[position] if position < len(self.inputs) else None
        if value is None:
            raise Unsupported(f"input {position} is missing")
        return value

    def holds_integers(self, position: int) -> bool:
        """Whether an input's type is an integer's or a truth value's."""
        value = self.value(position)
        kind = value.dtype if isinstance(value, np.ndarray) else self.types.get(position, "float32")
        return np.dtype(kind).kind in "iub"

    def view(self, position: int = 0) -> View:
        return self.as_view(self.value(position))

    def as_view(self, value: SourceValue) -> View:
        if isinstance(value, np.ndarray):
            return View(self.builder.constant(value))
        return value.realize(self.builder) if isinstance(value, Chain) else value

    def parameter(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """A constant input, which older opsets give as an attribute."""
        value = self.inputs[position] if position < len(self.inputs) else None
        if isinstance(value, View | Chain):
            raise Unsupported(f"input {position} must be a constant")
        return self.attribute(attribute, default) if value is None else value

    def integers(self, position: int, attribute: str = "") -> list[int] | None:
        values = self.parameter(position, attribute)
        return None if values is None else [int(value) for value in np.ravel(values)]

    def weight(self, position: int, gain: float = 1) -> Array:
        self.value(position)
        weight = np.asarray(self.parameter(position) * np.float32(gain), np.float32)
        may_mask = position == 2 and self.kind in ("Conv", "ConvTranspose")  # It is their bias.
        if np.any(np.isnan(weight) if may_mask else ~np.isfinite(weight)):
            raise Unsupported(f"input {position} holds infinity or NaN")
        return weight


@dataclass(frozen=True)
class Converter:
    """How an ONNX operator becomes nodes. `convert` returns its result, or a list of them."""

    convert: Callable[[SourceNode], Any]
    #: How many of the first inputs may depend on the model's input; None for all.
    variables: int | None = 1
    #: It only moves elements, so it works on constants and on integers too.
    moves: bool = False
    #: It is a function of each element, which may join a chain of such functions in one table.
    elementwise: bool = False
    #: Whether axis 1 of its input holds a picture's channels. This decides how inputs are stored.
    channels_first: Literal["always", "mostly"] | None = None
    #: Its result is an integer or a truth value, where ONNX's inference does not tell.
    gives_integers: bool = False
    #: Given which inputs vary: why the node cannot be compiled whatever its shapes, or None.
    obstacle: Callable[[Sequence[bool]], str | None] = lambda _: None
    #: It takes integers: as "indices" or truth values, for which it sees to an exact grid itself,
    #: or as "numbers", on which it computes what it does on floats.
    takes_integers: Literal["indices", "numbers"] | None = None
    #: What it becomes and within which limits, for the manual's table.
    summary: str = ""

    def __call__(self, node: SourceNode) -> list[SourceValue]:
        results = self.convert(node)
        several = isinstance(results, list | tuple)
        return [_unwrapped(result) for result in (results if several else [results])]


def converter_for(kind: str, domain: str = "") -> Converter | None:
    offer = plugins.offers("hptq_converters").get(f"{domain}.{kind}" if domain else kind)
    return offer.value if offer else None


def axis_within(axis: int, rank: int) -> int:
    if not -rank <= axis < rank:
        raise Unsupported(f"axis {axis} is outside a tensor of rank {rank}")
    return axis % rank


def _unwrapped(value: Any) -> Any:
    if value is None or isinstance(value, Symbol | View | Chain):
        return value._value if isinstance(value, Symbol) else value
    return np.asarray(value)


class Symbol:
    """A tensor of the graph under construction, with any number of axes.

    It has numpy's arithmetic, indexing, `reshape` and `transpose`. None of the last three costs
    anything, until a node needs the elements in an order that no tensor has.
    """

    __array_ufunc__ = None  # So an array on the left leaves the operation to this class.

    def __init__(self, build: Composer, value: SourceValue) -> None:
        self._build, self._value = build, value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._value.shape

    def _moved(self, move: Callable[[Array], Array]) -> Symbol:
        view = self._build._view(self)
        return Symbol(self._build, View(np.asarray(move(view.addresses)), view.site))

    def __getitem__(self, index: Any) -> Symbol:
        return self._moved(lambda addresses: addresses[index])

    def reshape(self, *shape: Any) -> Symbol:
        return self._moved(lambda addresses: addresses.reshape(*shape))

    def transpose(self, *axes: Any) -> Symbol:
        return self._moved(lambda addresses: addresses.transpose(*axes))

    def _apply(self, kind: str, order: int, *others: Any) -> Any:
        return self._build.onnx(kind, *(self, *others)[::order])

    __add__, __radd__ = partialmethod(_apply, "Add", 1), partialmethod(_apply, "Add", -1)
    __sub__, __rsub__ = partialmethod(_apply, "Sub", 1), partialmethod(_apply, "Sub", -1)
    __mul__, __rmul__ = partialmethod(_apply, "Mul", 1), partialmethod(_apply, "Mul", -1)
    __truediv__, __rtruediv__ = partialmethod(_apply, "Div", 1), partialmethod(_apply, "Div", -1)
    __matmul__ = partialmethod(_apply, "MatMul", 1)
    __rmatmul__ = partialmethod(_apply, "MatMul", -1)
    __pow__, __neg__ = partialmethod(_apply, "Pow", 1), partialmethod(_apply, "Neg", 1)


class Composer:
    """Adds nodes to a graph, for a converter, for `Node.decompose` or for a frontend."""

    def __init__(self, _builder: GraphBuilder | None = None) -> None:
        self._builder, self._inputs = _builder or GraphBuilder(Names(), Names()), list[Port]()

    def _view(self, operand: Any) -> View:
        return SourceNode(self._builder, "", 0, {}, [_unwrapped(operand)], 1).view()

    def onnx(self, kind: str, *operands: Any, outputs: int = 1, **attributes: Any) -> Any:
        """Apply any operator that has a converter to symbols and constants, as in opset 20."""
        if (converter := converter_for(kind)) is None:
            raise Unsupported(f"it needs {kind}, which is not compiled")
        inputs = list(map(_unwrapped, operands))
        node = SourceNode(self._builder, kind, COMPOSER_OPSET, attributes, inputs, outputs)
        results = [Symbol(self, result) for result in converter(node)]
        return results if outputs > 1 else results[0]

    def add(self, node: Node, *operands: Any, axis: int | None = None) -> Any:
        """Apply a node. It returns a symbol, or a list of them if the node has several outputs.

        With `axis`, the node works along the channels and treats all pixels alike: that axis
        becomes its channels, and the operands agree in all others. Without, each operand's last two
        axes are its columns and channels, the rest its rows, and the results have these three axes.
        """
        builder, views = self._builder, list(map(self._view, operands))
        if axis is None:
            stored = (x.addresses.reshape(three_axes(x.shape)) for x in views)
            inputs = list(map(builder.place, stored, (x.site for x in views)))
        else:
            axis = axis_within(axis, len(views[0].shape))
            first, *others = (View(np.moveaxis(x.addresses, axis, -1), x.site) for x in views)
            tensor, pixels = as_pixels(builder, first)
            inputs, order = [tensor], np.argsort(pixels, axis=None)
            for x in others:
                vectors = x.addresses.reshape(order.size, x.shape[-1])[order]
                inputs.append(builder.place(vectors.reshape(*tensor.shape[:2], -1), x.site))
        written = builder.nodes[builder.emit(node, inputs).name].outputs
        results = [builder.addresses(y) for y in builder.tensors[-len(written) :]]
        if axis is not None:
            results = [np.moveaxis(y.reshape(-1, y.shape[2])[pixels], -1, axis) for y in results]
        symbols = [Symbol(self, View(addresses)) for addresses in results]
        return symbols if symbols[1:] else symbols[0]

    def name_next(self, name: str) -> None:
        """For a frontend: name the nodes and the tensors that are added from now on."""
        self._builder.site = Site(name, name)

    def input(self, name: str, shape: Sequence[int], state: str | None = None) -> Symbol:
        """For a frontend: an input of the model. `state` names the output that gives it next."""
        port, view = self._builder.input(name, shape, None)
        self._inputs.append(replace(port, state=state))
        return Symbol(self, view)

    def graph(self, outputs: Mapping[str, Symbol]) -> Graph:
        """For a frontend: the verified graph that computes these outputs."""
        ports: list[Port] = []
        for name, symbol in outputs.items():
            ports.append(self._builder.output(name, self._view(symbol), ports))
        graph = gathered(regroup(self._builder.graph(self._inputs, ports)))
        verify(graph)
        return graph

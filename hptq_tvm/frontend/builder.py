"""The graph under construction, and the lazy values that refer to it.

Every element of every tensor has an *address*: the tensor's number in the high bits, and the
element's flat offset in the low ones. A value of the source model is an array of addresses in the
model's own shape. So an operator that only moves data is the same numpy call on the addresses,
and no data moves until a layer needs its input in an order that no tensor has.

Where a lazy value must become a tensor, the frontend makes a node of `hptq.move`, `hptq.constant`,
`hptq.affine` or `hptq.map`. It finds those by name, and every other operator through its converter.
"""

import hashlib
import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..ir import (
    Array,
    Graph,
    KnownValue,
    Node,
    Piece,
    Port,
    Quantizer,
    Rearrangement,
    Shape,
    Tensor,
    as_list,
    operator,
)
from ..ir.tensor import MOST_INDICES
from ..names import Names
from .limits import Unsupported, check_size
from .pieces import factor

OFFSET_BITS = 32
OFFSET_MASK = (1 << OFFSET_BITS) - 1


@dataclass(frozen=True)
class Site:
    """Where in the source model a value arises."""

    node: str
    tensor: str
    #: Earlier nodes that led to the value, and became no node of their own.
    pending: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class View:
    """A value of the source model, as the address of each of its elements."""

    addresses: Array
    site: Site | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape


def three_axes(shape: Sequence[int]) -> Shape:
    """The last two axes as columns and channels, and all others as rows."""
    *rest, columns, channels = (1, 1, *map(int, shape))
    return math.prod(rest), columns, channels


class GraphBuilder:
    """Collects nodes and tensors, and names them for the current `site`."""

    def __init__(self, node_names: Names, tensor_names: Names) -> None:
        self.site = Site("node", "tensor")
        self.nodes: dict[str, Node] = {}
        self.tensors: list[Tensor] = []
        #: For tensors with a margin that the model never reads: how many elements it does read.
        self.used: dict[str, int] = {}
        #: The names of the tensors that say, in whole numbers, which places a mask hides.
        self.gates: list[str] = []
        #: The names of the inputs that have an integer type.
        self.integers: set[str] = set()
        #: The tensors of whole numbers, and how many there can be from 0 on, if that is known.
        self._counts: dict[str, int] = {}
        self._numbers: dict[str, int] = {}
        self._node_names, self._tensor_names = node_names, tensor_names
        #: The tensors made so far for an array of addresses or of constants.
        self._made: dict[Hashable, Tensor] = {}

    def inner(self) -> "GraphBuilder":
        """A builder for a body, whose names differ from all that this one gives."""
        builder = GraphBuilder(self._node_names, self._tensor_names)
        builder.site = self.site
        return builder

    @contextmanager
    def at(self, site: Site | None) -> Iterator[None]:
        outer, self.site = self.site, site or self.site
        try:
            yield
        finally:
            self.site = outer

    def declare(self, name: str, shape: Sequence[int]) -> Tensor:
        check_size(shape)
        if min(shape) < 1:
            raise Unsupported("a tensor has no elements")
        return self.adopt(Tensor(name=self._tensor_names.claim(name), shape=three_axes(shape)))

    def adopt(self, tensor: Tensor) -> Tensor:
        """Give addresses to a tensor that has its name already."""
        self._numbers[tensor.name] = len(self.tensors)
        self.tensors.append(tensor)
        return tensor

    def emit(self, node: Node, inputs: Sequence[Tensor], shape: Sequence[int] = ()) -> Tensor:
        """Wire up a node and return its first output, whose shape only a rearrangement needs."""
        shapes = as_list(shape or node.output_shape(*(x.shape for x in inputs)))
        output, *more = (self.declare(self.site.tensor, own) for own in shapes)
        fused = tuple(name for name in self.site.pending if not self.has_named(name))
        self._node_names.taken.update(fused)
        self.nodes[output.name] = replace(
            node,
            name=self._node_names.claim(self.site.node),
            inputs=tuple(tensor.name for tensor in inputs),
            output=output.name,
            more_outputs=tuple(tensor.name for tensor in more),
            fused=fused,
        )
        return output

    def input(
        self, name: str, shape: Sequence[int], axes: Sequence[int] | None
    ) -> tuple[Port, View]:
        """A model's input, which is stored with its axes in this order."""
        port = Port(name=name, shape=tuple(shape), tensor=name, axes=tuple(axes) if axes else None)
        tensor = self.declare(name, three_axes(port.stored_shape))
        addresses = self.addresses(tensor).reshape(port.stored_shape)
        view = View(addresses.transpose(np.argsort(axes)) if axes else addresses)
        return replace(port, tensor=tensor.name), view

    def output(self, name: str, view: View, earlier: Sequence[Port]) -> Port:
        """A model's output. It needs a tensor that a node writes, and no earlier output has."""
        self.site, tensor = Site(name, name), self.in_order(view.addresses)
        written = {name for node in self.nodes.values() for name in node.outputs}
        if tensor is None or tensor.name not in written - {port.tensor for port in earlier}:
            tensor = self.move(view.addresses.reshape(three_axes(view.shape)), view.site)
        return Port(name=name, shape=view.shape, tensor=tensor.name)

    def graph(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> Graph:
        """The graph so far, less what no output needs."""
        graph = Graph(inputs=tuple(inputs), outputs=tuple(outputs), nodes=(), tensors={})
        counts = dict(self._counts)
        for node in self.nodes.values():
            if isinstance(node, Rearrangement) and counts.keys() >= set(node.inputs):
                inherited = max(counts[name] for name in node.inputs)
                fits = node.fill is None or np.isin(node.fill, np.arange(inherited)).all()
                counts |= {node.output: inherited} if fits and node.output not in counts else {}
        tensors = [
            replace(x, indices=counts[x.name], quantizer=Quantizer.for_indices(counts[x.name]))
            if x.name in counts
            else x
            for x in self.tensors
        ]
        return graph.with_nodes(self.nodes.values(), tensors)

    def is_whole(self, tensor: Tensor) -> bool:
        return tensor.name in self._counts

    def index_count(self, tensor: Tensor) -> int | None:
        """If a tensor is known to hold indices from 0 on: how many different ones."""
        if (count := self._counts.get(tensor.name, MOST_INDICES)) < MOST_INDICES:
            return count
        if (node := self.nodes.get(tensor.name)) is None:
            return None
        inputs = {name: self.tensor(name) for name in node.inputs}
        if isinstance(node, Rearrangement) and not node.has_gaps(tensor):
            counts = list(map(self.index_count, inputs.values()))
            return max(filter(None, counts)) if all(counts) else None
        return node.index_count(Graph(inputs=(), outputs=(), nodes=(node,), tensors=inputs))

    def keep_whole(self, tensor: Tensor, count: int = MOST_INDICES) -> None:
        """Give a tensor, and those that it is copied from, a grid of whole numbers.

        `count` says that they lie from 0 up to it. Without one they may be any int16.
        """
        if (known := self.value_of(tensor)) is not None and np.abs(known).max() >= MOST_INDICES:
            raise Unsupported(f"it has an integer beyond {MOST_INDICES - 1:,}, which no code holds")
        self._counts[tensor.name] = min(count, self._counts.get(tensor.name, count))
        if isinstance(node := self.nodes.get(tensor.name), Rearrangement):
            for source in map(self.tensor, node.inputs):
                # Elements that the move leaves behind may be greater.
                is_all = node.is_reshape(source, tensor) and len(node.inputs) == 1
                self.keep_whole(source, count if is_all else MOST_INDICES)

    def has_named(self, node: str) -> bool:
        """Whether some node already answers to this name of the source model."""
        return node in self._node_names.taken

    def constant(self, value: Array) -> Array:
        """The addresses of a constant, which are in its shape."""
        if value.size == 0:
            return np.zeros(value.shape, np.int64)
        stored = value.astype(np.float32).reshape(three_axes(value.shape))
        if (key := _fingerprint(stored)) not in self._made:
            self._made[key] = self._emit_constant(stored)
        return self.addresses(self._made[key]).reshape(value.shape)

    def _emit_constant(self, value: Array) -> Tensor:
        with self.at(Site(f"{self.site.node}.constant", f"{self.site.tensor}.constant")):
            return self.emit(operator("hptq.constant")(value=np.ascontiguousarray(value)), [])

    def tensor(self, name: str) -> Tensor:
        return self.tensors[self._numbers[name]]

    def base(self, tensor: Tensor) -> int:
        return self._numbers[tensor.name] << OFFSET_BITS

    def addresses(self, tensor: Tensor) -> Array:
        base = self.base(tensor)
        return np.arange(base, base + tensor.size).reshape(tensor.shape)

    def trim(self, addresses: Array) -> Array:
        """Note that these are all that the model reads of their tensor."""
        self.used[self.owner(addresses.flat[0]).name] = addresses.size
        return addresses

    def owner(self, address: int) -> Tensor:
        return self.tensors[address >> OFFSET_BITS]

    def owners(self, addresses: Array) -> list[Tensor]:
        """The tensors that the addresses lie in, oldest first."""
        if addresses.size == 0:
            raise Unsupported("a tensor has no elements")
        first, last = self.owner(addresses.min()), self.owner(addresses.max())
        if first is last:
            return [first]
        return [self.tensors[number] for number in np.unique(addresses >> OFFSET_BITS)]

    def value_of(self, tensor: Tensor) -> Array | None:
        """The flat elements of a tensor that is a constant."""
        node = self.nodes.get(tensor.name)
        return node.value.ravel() if isinstance(node, KnownValue) else None

    def values_at(self, addresses: Array) -> Array | None:
        """The values at these addresses, if they are all constants."""
        owners = self.owners(addresses)
        if any(self.value_of(tensor) is None for tensor in owners):
            return None
        return self._known(addresses, owners)[1]

    def in_order(self, addresses: Array) -> Tensor | None:
        """The tensor that holds just these elements in just this order, in whatever shape."""
        if addresses.size == 0:
            raise Unsupported("a tensor has no elements")
        tensor = self.owner(addresses.flat[0])
        if tensor.size != addresses.size:
            return None
        same = np.array_equal(addresses, self.addresses(tensor).reshape(addresses.shape))
        return tensor if same else None

    def place(self, addresses: Array, site: Site | None) -> Tensor:
        """A tensor that holds these rows, columns and channels: an existing one, or a move's."""
        tensor = self.in_order(addresses)
        if tensor and tensor.shape == addresses.shape and self.value_of(tensor) is None:
            return tensor
        if (key := _fingerprint(addresses)) not in self._made:
            self._made[key] = self.move(addresses, site)
        return self._made[key]

    def gate(self, addresses: Array) -> Tensor:
        """`place`, for the whole numbers that say which places a mask hides."""
        tensor = self.place(addresses, None)
        self.gates.append(tensor.name)
        return tensor

    def move(self, addresses: Array, site: Site | None) -> Tensor:
        """A new tensor that holds these rows, columns and channels."""
        owners = self.owners(addresses)
        variables = [tensor for tensor in owners if self.value_of(tensor) is None]
        fill = None
        if len(variables) < len(owners):
            known, values = self._known(addresses, owners)
            if not variables:
                return self._emit_constant(values)
            fill = _fill(known, values)
        sources = owners if fill is None else variables
        with self.at(site):
            pieces = self._pieces(addresses, sources)
            fill = fill if fill is not None and fill.any() else None
            move = operator("hptq.move")(pieces=pieces, fill=fill)
            return self.emit(move, sources, addresses.shape)

    def _known(self, addresses: Array, owners: Sequence[Tensor]) -> tuple[Array, Array]:
        """Which elements are constants, and their values."""
        known, values = np.zeros(addresses.shape, bool), np.zeros(addresses.shape, np.float32)
        for tensor in owners:
            if (value := self.value_of(tensor)) is not None:
                inside = addresses >> OFFSET_BITS == self._numbers[tensor.name]
                known |= inside
                values[inside] = value[addresses[inside] & OFFSET_MASK]
        if np.isnan(values).any():
            raise Unsupported("it reads a constant that holds NaN")
        return known, values

    def _pieces(self, addresses: Array, sources: Sequence[Tensor]) -> tuple[Piece, ...]:
        flat = addresses.ravel()
        numbers = flat >> OFFSET_BITS
        pieces = []
        for source, tensor in enumerate(sources):
            written = np.flatnonzero(numbers == self._numbers[tensor.name])
            pieces += factor(source, flat[written] & OFFSET_MASK, written, addresses.shape)
        return tuple(sorted(pieces, key=lambda piece: piece.offset))


def _fingerprint(array: Array) -> Hashable:
    digest = hashlib.sha256(np.ascontiguousarray(array).data).digest()
    return array.dtype, array.shape, digest


def _fill(known: Array, values: Array) -> Array | None:
    """The known values as one a channel, if they are that regular."""
    channels = np.nonzero(known)[2]
    fill = np.zeros(known.shape[2], np.float32)
    fill[channels] = values[known]
    return fill if np.array_equal(fill[channels], values[known]) else None

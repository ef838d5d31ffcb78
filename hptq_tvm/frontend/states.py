"""Finds what a model's states really hold, and gives the graph states of just that.

Exporters pack all of a model's memory into a few tensors, which each run takes apart and puts
together again. But every element of them is some tensor's value of a known number of runs ago. So
the graph gets an output for each such tensor, and an input for each delay that something reads.
Nothing is then packed, each part has a grid of its own, and a cache never moves.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..ir import Array, Port, Rearrangement, Shape, SourceState, Tensor
from .builder import OFFSET_BITS, OFFSET_MASK, GraphBuilder, View

#: Each tap is an input. A cache with more is read nearly whole, so to move it whole adds little.
_MOST_TAPS = 16


@dataclass(frozen=True)
class _DelayLine:
    """Earlier values of one tensor. Elements go by their numbers among those of all the states."""

    name: str
    output: str
    shape: Shape
    #: The elements whose next values make up that tensor, in its order.
    newest: Array
    delays: tuple[int, ...]


class StateLayout:
    """It learns from an import in which the states were plain inputs, and serves a second one."""

    def __init__(
        self,
        builder: GraphBuilder,
        pairs: Mapping[str, str],
        before: Sequence[View],
        after: Sequence[View],
    ) -> None:
        """`before` and `after` are the values of the inputs and the outputs that are `pairs`."""
        self._pairs, self._shapes = pairs, [view.shape for view in before]
        self._ends = np.cumsum([view.addresses.size for view in before])
        own, following = _joined(before), _joined(after)
        origin, delay = _origins(own, following)
        is_read = np.isin(own, _read_addresses(builder, builder.owners(own)))
        self._lines: list[_DelayLine] = []
        self._places = np.stack([np.full(len(own), -1), delay, np.zeros(len(own), int)])
        owner = np.where(origin < 0, -1, following[origin] >> OFFSET_BITS)
        for number in np.unique(owner[is_read & (origin >= 0)]):
            members = np.flatnonzero(owner == number)
            delays = np.unique(delay[members[is_read[members]]])
            members = members[delay[members] <= delays[-1]]
            offsets = following[origin[members]] & OFFSET_MASK
            order = np.lexsort((offsets, -delay[members]))
            members, offsets = members[order], offsets[order]
            if len(delays) > _MOST_TAPS:
                origin[members], self._places[1, members], delays = members, 1, np.ones(1)
            first = origin[members] == members
            shape = _shape_of(builder.tensors[number], offsets[first])
            self._add(members, members[first], origin, shape, delays)

    def _add(
        self, members: Array, newest: Array, origin: Array, shape: Shape, delays: Array
    ) -> None:
        self._places[0, members] = len(self._lines)
        self._places[2, newest] = np.arange(len(newest))
        self._places[2, members] = self._places[2, origin[members]]
        pair = list(self._pairs.items())[np.searchsorted(self._ends, newest[0], "right")]
        name, output = (f"{name}/{len(self._lines)}" for name in pair)
        self._lines.append(_DelayLine(name, output, shape, newest, tuple(map(int, delays))))

    def inputs(self, builder: GraphBuilder) -> tuple[list[Port], dict[str, View]]:
        """The graph's inputs that are state, and the source model's states as views of them."""
        line, delay, index = self._places
        addresses, ports = np.full(len(line), builder.constant(np.zeros(1))[0]), []
        for number, own in enumerate(self._lines):
            for age in own.delays:
                name = own.name if own.delays == (1,) else f"{own.name}-{age}"
                port, view = builder.input(name, own.shape, None)
                ports.append(replace(port, state=own.output, delay=age))
                tapped = (line == number) & (delay == age)
                addresses[tapped] = view.addresses.ravel()[index[tapped]]
        parts = zip(self._pairs, np.split(addresses, self._ends), self._shapes, strict=False)
        return ports, {name: View(part.reshape(shape)) for name, part, shape in parts}

    def outputs(self, after: Sequence[View]) -> dict[str, View]:
        """The graph's outputs that are state, given the source model's next states."""
        following = _joined(after)
        return {x.output: View(following[x.newest].reshape(x.shape)) for x in self._lines}

    @property
    def records(self) -> tuple[SourceState, ...]:
        parts = np.split(self._places.astype(np.int32), self._ends, axis=1)
        return tuple(
            SourceState(input=name, output=output, shape=shape, places=part)
            for (name, output), shape, part in zip(
                self._pairs.items(), self._shapes, parts, strict=False
            )
        )


def _joined(views: Sequence[View]) -> Array:
    return np.concatenate([view.addresses.ravel() for view in views])


def _origins(own: Array, following: Array) -> tuple[Array, Array]:
    """For each element: the one through which its value entered the state, and how long ago.

    The origin is -1 where values only go round, and so stay zero.
    """
    order = np.argsort(own)
    source = order[np.searchsorted(own, following, sorter=order).clip(max=len(own) - 1)]
    is_fresh = own[source] != following
    origin, hops = np.where(is_fresh, np.arange(len(own)), source), (~is_fresh).astype(np.int64)
    for _ in range(len(own).bit_length()):  # Each round doubles the way that it has gone back.
        origin, hops = origin[origin], hops + hops[origin]
    return np.where(is_fresh[origin], origin, -1), hops + 1


def _read_addresses(builder: GraphBuilder, tensors: Sequence[Tensor]) -> Array:
    """The elements of these tensors that some node reads."""
    names, parts = {tensor.name for tensor in tensors}, [np.zeros(0, np.int64)]
    for node in builder.nodes.values():
        for number, name in enumerate(node.inputs):
            if name in names and isinstance(node, Rearrangement):
                pieces = (piece for piece in node.pieces if piece.source == number)
                parts += [builder.base(builder.tensor(name)) + p.indices()[0] for p in pieces]
            elif name in names:
                parts.append(builder.addresses(builder.tensor(name)).ravel())
    return np.concatenate(parts)


def _shape_of(tensor: Tensor, offsets: Array) -> Shape:
    """The shape for these elements of a tensor, with its channels where it can keep them."""
    rows, columns, channels = tensor.shape
    frames, rest = divmod(len(offsets), tensor.size)
    if not rest:
        return frames * rows, columns, channels
    channels = len(np.unique(offsets % channels))
    return (
        (1, 1, len(offsets)) if len(offsets) % channels else (1, len(offsets) // channels, channels)
    )

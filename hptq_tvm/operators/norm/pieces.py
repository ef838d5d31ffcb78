"""Finds the norms that an exporter has spelled out in means, squares, roots and divisions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ... import ir
from ...frontend.builder import GraphBuilder, Site, View
from ...frontend.channelwise import affine
from ...ir import Array, Graph
from ...names import Names
from .algebra import ELEMENT, Formula, NoFormula
from .converters import normalized


@dataclass(frozen=True)
class _Piece:
    """A tensor on the way to a norm. For each element, `places` has an offset in the norm's input:
    that of its own element if the formula has one, and else that of any element of its unit."""

    formula: Formula
    places: Array
    names: tuple[str, ...] = ()


def with_norms(graph: Graph) -> Graph:
    found: dict[str, tuple[ir.Tensor, Array, _Piece]] = {}
    for node in graph.nodes:
        for root in _inputs_of_a_mean(graph, node) if _sums_tiles(graph, node) else ():
            walk = _Walk(graph, root)
            for name, piece in walk.norms():
                found.setdefault(name, (root, walk.units, piece))
    if not found:
        return graph
    kept = (node.name for node in graph.nodes if node.output not in found)
    builder = GraphBuilder(Names(taken=kept), Names(taken=graph.tensors))
    for tensor in graph.tensors.values():
        builder.adopt(tensor)
    for node in graph.nodes:
        if node.output in found:
            _emit(builder, node, *found[node.output])
        else:
            builder.nodes[node.output] = node
    return graph.with_nodes(builder.nodes.values(), builder.tensors)


def _emit(
    builder: GraphBuilder, last: ir.Node, root: ir.Tensor, units: Array, piece: _Piece
) -> None:
    norm = piece.formula.as_norm()
    assert norm is not None and isinstance(last, ir.Layer)
    builder.site, (spread, gain, bias) = Site(last.name, last.output), norm
    by_unit = np.argsort(units, kind="stable").reshape(units.max() + 1, -1)
    results = np.empty(root.size, np.int64)
    results[by_unit] = normalized(builder, by_unit + builder.base(root), None, **asdict(spread))
    result = affine(builder, View(results[piece.places]), gain, bias)
    # Fusion joins this map to the norm, which then writes the same tensor under all these names.
    builder.nodes[last.output] = ir.operator("hptq.map")(
        name=last.name,
        inputs=(builder.place(result.addresses, None).name,),
        output=last.output,
        activation=last.activation,
        fused=tuple(dict.fromkeys(piece.names)),
    )


def _sums_tiles(graph: Graph, node: ir.Node) -> bool:
    """Whether a node adds up windows that hold each element of its input once."""
    if not isinstance(node, ir.Sliding) or isinstance(node, ir.Linear) or not node.averages:
        return False
    window, source, result = node.window, graph[node.input], graph[node.output]
    apart = (result.shape[i] == 1 or window.strides[i] == window.span[i] for i in range(2))
    once = result.size * window.taps == source.size and window.dilations == (1, 1)
    return once and all(apart) and not any(window.pads) and bool(node.offset_gains(graph))


def _inputs_of_a_mean(graph: Graph, mean: ir.Node) -> Iterator[ir.Tensor]:
    """The tensors that the mean's input is a permutation or a function of, the furthest first."""
    chain = [graph[mean.input]]
    while (node := graph.producer(chain[0].name)) and len(set(node.inputs)) == 1:
        moves = isinstance(node, ir.Rearrangement)
        if not (moves or node.elementwise) or graph[node.input].size != chain[0].size:
            break
        if not moves and graph.sole_consumer(node.output) is None:
            break
        chain.insert(0, graph[node.input])
    return iter(chain)


class _Walk:
    """Follows one tensor through all the nodes that keep it a formula."""

    def __init__(self, graph: Graph, root: ir.Tensor) -> None:
        self._graph, self._root = graph, root
        #: The unit of each element of the root. The first mean settles them.
        self.units: Array = np.zeros(0, np.int64)
        places = np.arange(root.size).reshape(root.shape)
        self._pieces = {root.name: _Piece(Formula({ELEMENT: 1.0}), places)}

    def norms(self) -> Iterator[tuple[str, _Piece]]:
        """The layers whose value, before its activation, is a norm of the root."""
        waiting = self._graph.consumers(self._root.name)
        while waiting:
            node = waiting.pop(0)
            if node.output in self._pieces or not self._pieces.keys() >= set(node.inputs):
                continue
            with suppress(NoFormula), np.errstate(all="ignore"):
                piece = self._visit(node)
                names = (name for x in node.inputs for name in self._pieces[x].names)
                piece = replace(piece, names=(*names, node.name, *node.fused))
                if isinstance(node, ir.Layer) and piece.formula.as_norm():
                    yield node.output, piece
                    continue
                if isinstance(node, ir.Layer):
                    piece = replace(piece, formula=_activated(node.activation, piece.formula))
                self._pieces[node.output] = piece
                waiting += self._graph.consumers(node.output)

    def _visit(self, node: ir.Node) -> _Piece:
        inputs, output = [self._pieces[name] for name in node.inputs], self._graph[node.output]
        if isinstance(node, ir.Rearrangement) and len(inputs) == 1 and not node.has_gaps(output):
            return self._moved(node, inputs[0], output)
        if isinstance(node, ir.Sliding) and _sums_tiles(self._graph, node):
            return self._summed(node, inputs[0])
        if not node.elementwise or node.index_count(self._graph):
            raise NoFormula
        first, *others = sorted(inputs, key=lambda piece: not piece.formula.has_elements)
        for other in others:
            a, b = first.places, other.places
            if np.any(a != b if other.formula.has_elements else self.units[a] != self.units[b]):
                raise NoFormula
        formulas: list[Any] = [piece.formula for piece in inputs]
        try:
            formula = node.evaluate(*formulas)
        except Exception:  # An operator may do anything with what it takes for arrays.
            raise NoFormula from None
        if not isinstance(formula, Formula):
            raise NoFormula
        return _Piece(formula, np.broadcast_to(first.places, output.shape))

    def _moved(self, move: ir.Rearrangement, piece: _Piece, output: ir.Tensor) -> _Piece:
        def by_channel(values: Any) -> Any:
            if not np.ptp(values):
                return np.ravel(values)[0]
            moved = move.rearranged([np.broadcast_to(values, piece.places.shape)], output.shape)
            if np.any(moved != moved[0, 0]):
                raise NoFormula
            return moved[0, 0]

        places = move.rearranged([piece.places], output.shape)
        return _Piece(piece.formula.with_coefficients(by_channel), places)

    def _summed(self, node: ir.Sliding, piece: _Piece) -> _Piece:
        """A mean of the means of equal parts would do too, but no exporter writes one."""
        windows = np.moveaxis(node.window.patches(piece.places, 0), 4, 2)
        by_unit = windows.reshape(-1, node.window.taps)
        if by_unit.size != self._root.size or len(np.unique(by_unit)) != by_unit.size:
            raise NoFormula
        if not len(self.units):
            self.units = np.empty(self._root.size, np.int64)
            self.units[by_unit] = np.arange(len(by_unit))[:, None]
        if np.ptp(self.units[by_unit], axis=1).any() or len(by_unit) != self.units.max() + 1:
            raise NoFormula
        (gain,) = node.offset_gains(self._graph) or ()
        return _Piece(piece.formula.mean() * gain, windows[..., 0, 0])


def _activated(activation: ir.Activation, x: Any) -> Formula:
    if activation.slope is not None:
        raise NoFormula
    values = [x]
    for name, operands in activation.function.steps() if activation.function else ():
        primitive = ir.PRIMITIVES[name][1]
        if not isinstance(primitive, np.ufunc):
            raise NoFormula
        values.append(
            primitive(*(values[o.index] if isinstance(o, ir.Slot) else o for o in operands))
        )
    return Formula.of(replace(activation, function=None)(values[-1]))

"""ONNX's LSTM, GRU and RNN. Each direction is a scan, whose body spells the cell out.

Every gate has layers of its own, so that each has its own grid and holds its activation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...frontend import Composer, Converter, SourceNode, Symbol, Unsupported
from ...frontend.builder import GraphBuilder, View
from ...frontend.scans import scanned
from ...ir import Array

#: The inputs' products with their weights are computed for all steps at once, which is faster, if
#: they have at most this many times the input's elements. More would set the RAM, and save little.
_HOISTED_GROWTH = 2
#: Inputs whose weights differ by more than this factor are taken to have units of their own.
_MOST_SPREAD = 8
#: The attributes that each activation takes from the node's lists.
_ACTIVATIONS = {
    "Relu": (), "Tanh": (), "Sigmoid": (), "Softsign": (), "Softplus": (), "Elu": ("alpha",),
    "LeakyRelu": ("alpha",), "ThresholdedRelu": ("alpha",), "HardSigmoid": ("alpha", "beta"),
    "Affine": ("alpha", "beta"), "ScaledTanh": ("alpha", "beta"),
}  # fmt: skip

Activation = Callable[[Composer, Symbol], Any]


@dataclass(frozen=True)
class _Cell:
    """One step in one direction. Lists go by the gates, in ONNX's order."""

    node: SourceNode
    build: Composer
    #: The input's products with its weights, and the biases that can go with them.
    projections: Sequence[Symbol]
    weights: Array
    #: The bias of the recurrent product, where it cannot go with the other.
    bias: Array
    peepholes: Array | None
    activations: Sequence[Activation]

    def activated(self, function: int, x: Symbol) -> Any:
        if (limit := self.node.attribute("clip")) is not None:
            x = self.build.onnx("Clip", x, np.float32(-limit), np.float32(limit))
        return self.activations[function](self.build, x)

    def gate(self, number: int, function: int, h: Symbol, cell: Symbol | None = None) -> Any:
        total = self.projections[number] + h @ self.weights[number].T
        if cell is not None and self.peepholes is not None:
            total = total + cell * self.peepholes[number]
        return self.activated(function, total)


def _lstm(cell: _Cell, h: Symbol, c: Symbol) -> list[Symbol]:
    admitted = cell.gate(0, 0, h, c)
    kept = 1 - admitted if cell.node.attribute("input_forget") else cell.gate(2, 0, h, c)
    c = kept * c + admitted * cell.gate(3, 1, h)
    return [cell.gate(1, 0, h, c) * cell.activations[2](cell.build, c), c]


def _gru(cell: _Cell, h: Symbol) -> list[Symbol]:
    kept, reset = cell.gate(0, 0, h), cell.gate(1, 0, h)
    if cell.node.attribute("linear_before_reset"):
        new = cell.activated(1, cell.projections[2] + reset * (h @ cell.weights[2].T + cell.bias))
    else:
        new = cell.gate(2, 1, reset * h)
    new = Symbol(cell.build, cell.build._view(new))
    return [new + kept * (h - new)]


@dataclass(frozen=True)
class _Kind:
    step: Callable[..., list[Symbol]]
    gates: int
    states: int
    activations: tuple[str, ...]


_KINDS = {
    "LSTM": _Kind(_lstm, 4, 2, ("Sigmoid", "Tanh", "Tanh")),
    "GRU": _Kind(_gru, 3, 1, ("Sigmoid", "Tanh")),
    "RNN": _Kind(lambda cell, h: [cell.gate(0, 0, h)], 1, 1, ("Tanh",)),
}


def _activations(node: SourceNode, count: int) -> list[Activation]:
    given = [name.decode() for name in node.attribute("activations", ())]
    spellings = {name.lower(): name for name in _ACTIVATIONS}
    values = {key: list(node.attribute(f"activation_{key}", ())) for key in ("alpha", "beta")}

    def activation(name: str) -> Activation:
        if (kind := spellings.get(name.lower())) is None:
            raise Unsupported(f"its activation {name!r} is unknown")
        own = {key: values[key].pop(0) for key in _ACTIVATIONS[kind] if values[key]}
        alpha, beta = own.get("alpha", 1.0), own.get("beta", float(kind == "ScaledTanh"))
        if kind == "Affine":
            return lambda _, x: x * alpha + beta
        if kind == "ScaledTanh":
            return lambda build, x: build.onnx("Tanh", x * beta) * alpha
        return lambda build, x: build.onnx(kind, x, **own)

    return list(map(activation, given or _KINDS[node.kind].activations * count))


def _direction(
    node: SourceNode,
    number: int,
    x: View,
    first: Sequence[View],
    activations: Sequence[Activation],
    reverse: bool,
) -> list[View]:
    """Each state's values in all steps."""
    gates, (steps, _, width) = _KINDS[node.kind].gates, x.shape
    weights, recurrent = (np.stack(np.split(node.weight(i)[number], gates)) for i in (1, 2))
    units, peepholes = recurrent.shape[2], node.parameter(7)
    biases = node.parameter(3, default=np.zeros((2, 2 * gates * units), np.float32))
    outer, inner = biases[number].reshape(2, gates, units)
    joined = outer + inner
    if node.attribute("linear_before_reset"):
        joined[2] = outer[2]

    hoisted = steps == 1 or gates * units <= _HOISTED_GROWTH * width
    sizes = np.abs(weights).max(axis=(0, 1))
    if not hoisted and sizes.max() > _MOST_SPREAD * sizes.min() > 0:
        # No pass can rescale a body's input, so a layer in front of it brings the units together.
        x, weights = node.build._view(Symbol(node.build, x) * sizes), weights / sizes

    def projected(build: Composer, given: View) -> list[Symbol]:
        return [Symbol(build, given) @ w.T + b for w, b in zip(weights, joined, strict=True)]

    def step(builder: GraphBuilder, states: list[View], given: list[View]) -> list[View]:
        build = Composer(builder)
        cell = _Cell(
            node,
            build,
            [Symbol(build, part) for part in given] if hoisted else projected(build, given[0]),
            recurrent,
            inner[-1],
            None if peepholes is None else peepholes[number].reshape(3, units),
            activations,
        )
        results = _KINDS[node.kind].step(cell, *(Symbol(build, state) for state in states))
        return list(map(build._view, results))

    operands = list(map(node.build._view, projected(node.build, x))) if hoisted else [x]
    return scanned(node.builder, step, first, operands, steps, reverse)


def _recurrent(node: SourceNode) -> list[View]:
    kind, x, batch_first = _KINDS[node.kind], node.view(), node.attribute("layout", 0)
    x = replace(x, addresses=x.addresses.swapaxes(0, batch_first))
    if np.any(node.parameter(4, default=x.shape[0]) != x.shape[0]):
        raise Unsupported("its sequences have lengths of their own; pad them to the full length")
    backward = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
    directions = backward[node.attribute("direction", "forward")]
    shape = (len(directions), x.shape[1], node.weight(2).shape[2])
    starts = []
    for given in [*node.inputs, None, None, None, None][5 : 5 + kind.states]:
        view = node.as_view(np.zeros(shape) if given is None else given)
        starts.append(view.addresses.swapaxes(0, 0 if given is None else batch_first))
    activations, each = _activations(node, len(directions)), len(kind.activations)
    runs = [
        _direction(node, n, x, [View(s[n]) for s in starts], activations[n * each :], reverse)
        for n, reverse in enumerate(directions)
    ]
    every = np.stack([run[0].addresses for run in runs], axis=1)
    finals = (
        np.stack(
            [
                run[n].addresses[0 if back else -1]
                for run, back in zip(runs, directions, strict=True)
            ]
        )
        for n in range(kind.states)
    )
    every = np.moveaxis(every, 2, 0) if batch_first else every
    return [View(every), *(View(final.swapaxes(0, batch_first)) for final in finals)]


def _obstacle(varies: Sequence[bool]) -> str | None:
    if any(varies[4:5]):
        return "its sequences' lengths vary; pad them to one length, and export it without them"
    return "its weights must be constants" if any([*varies[1:4], *varies[7:]]) else None


_SUMMARY = "a `scan` for each direction, or plain layers for one step. No sequence lengths."
CONVERTERS = {
    name: Converter(_recurrent, variables=None, obstacle=_obstacle, summary=_SUMMARY)
    for name in _KINDS
}

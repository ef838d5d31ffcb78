"""Holds what a float operator claims against what its `evaluate` computes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import ir
from ..calibration import run_node
from ..frontend.canonical import only_channels
from ..ir import Array

#: An operator may hold its constants in float32, and its fast kernel computes in that.
_TOLERANCE = 1e-4


def agree(got: Any, expected: Any, tolerance: float = _TOLERANCE) -> bool:
    """Whether two arrays have one shape, and agree to a share of the greatest value."""
    limit = tolerance * max(np.abs(expected).max(initial=0), 1e-6)
    return np.shape(got) == np.shape(expected) and bool(np.all(np.abs(got - expected) <= limit))


def false_claims(graph: ir.Graph, node: ir.Node, inputs: Sequence[Array]) -> Iterator[str]:
    """Each claim that does not hold on these inputs, as a clause."""
    bare = replace(node, activation=ir.IDENTITY) if isinstance(node, ir.Layer) else node
    outputs, rng = [graph[name] for name in node.outputs], np.random.default_rng(0)

    def value(*given: Array, of: ir.Node = bare) -> Array:
        return of.run(given, outputs)[0]

    def by_channel(x: Array, low: float) -> Array:
        return rng.uniform(low, 2, x.shape[2:])

    for tensor, result in zip(outputs, node.run(inputs, outputs), strict=True):
        if np.shape(result) != tensor.shape:
            yield f"`evaluate` gives the shape {np.shape(result)}, and not that of `output_shape`"
        if not agree(run_node(graph, node, inputs, output=tensor.name), result):
            yield "`fast_kernel` differs from `evaluate`"
    if not node.estimates_gradient and not _gradient_holds(bare, inputs, outputs):
        yield "`gradient` differs from finite differences of `evaluate`"
    y, x = value(*inputs), next(iter(inputs), np.zeros((1, 1, 1)))
    if numbers := node.scaled_inputs(graph):
        scale = by_channel(min(y, *(inputs[n] for n in numbers), key=lambda a: a.shape[2]), 0.5)
        scaled = (each * scale if n in numbers else each for n, each in enumerate(inputs))
        if not agree(value(*scaled), y * scale):
            yield "`scaled_inputs` is false: it does not commute with a scale by channel"
    for number, gain in enumerate(node.offset_gains(graph) or ()):
        offset = by_channel(inputs[number], -2)
        moved = (each + offset if n == number else each for n, each in enumerate(inputs))
        if len(offset) not in (1, y.shape[2]) or not agree(value(*moved), y + gain * offset):
            yield "`offset_gains` is false: it does not commute with an offset by channel"
    raised = (value(*inputs[:n], each + 1.5, *inputs[n + 1 :]) for n, each in enumerate(inputs))
    if node.ignores_common_offset and not all(agree(result, y) for result in raised):
        yield "`ignores_common_offset` is false"
    if node.only_activates and not agree(y, x):
        yield "`only_activates` is false"
    if node.adds_inputs and not (len(inputs) == 2 and agree(y, inputs[0] + inputs[1])):
        yield "`adds_inputs` is false"
    if node.elementwise and not all(stays_in_place(value, inputs, n) for n in range(len(inputs))):
        yield "`elementwise` is false"
    ramp = by_channel(x, -2)
    if node.interpolates and not agree(value(0 * x + ramp), 0 * y + ramp):
        yield "`interpolates` is false: it does not keep a flat picture"
    if node.copies and not _copies(node, inputs, value(*inputs, of=node), outputs[0]):
        yield "`copies` is false: it writes values that it did not read"
    spread = [value(*(each * gain for each in inputs)) for gain in (1, 30, -30)]
    least, greatest = node.value_range
    if np.nanmin(spread) < least - 1e-6 or np.nanmax(spread) > greatest + 1e-6:
        yield "`value_range` does not hold its values"
    if (count := node.index_count(graph)) and not np.isin(spread, np.arange(count)).all():
        yield "`index_count` is false: its values are no such indices"
    if isinstance(bare, ir.Layer) and node.splits_by_channel:
        some = rng.permutation(y.shape[2])[: y.shape[2] // 2 + 1]
        given = [each[..., some] if node.elementwise else each for each in inputs]
        if not agree(value(*given, of=only_channels(bare, some)), y[..., some]):
            yield "`splits_by_channel` is false"
    if isinstance(node, ir.ChannelScaling) and not agree(y, x * node.scale + node.bias):
        yield "it is a `ChannelScaling`, but its value is not `x * scale + bias`"
    if isinstance(node, ir.Rearrangement) and not agree(y, node.rearranged(inputs, y.shape)):
        yield "it is a `Rearrangement`, but its value is not what its pieces say"
    if isinstance(bare, ir.GainLayer):
        divisor, addend = by_channel(y, 0.5), by_channel(y, -2)
        new = ir.Units(by_channel(x, 0.5) if bare.proportional else np.ones(1), np.zeros(1))
        gained = bare.rescaled([new] * len(inputs), divisor, addend)
        if not agree(value(*map(new.convert, inputs), of=gained), y / divisor + addend):
            yield "it is a `GainLayer`, but does not end in a gain, or is not `proportional`"
    if isinstance(bare, ir.Linear):
        divisor, addend = by_channel(y, 0.5), by_channel(y, -2)
        scales = [by_channel(x, 0.5), *[divisor] * (len(inputs) - 1)]
        units = list(map(ir.Units, scales, (by_channel(each, -2) for each in inputs)))
        converted = map(ir.Units.convert, units, inputs)
        rescaled = bare.rescaled(units, divisor, addend)
        if not agree(value(*converted, of=rescaled), y / divisor + addend):
            yield "`rescaled` changes its function"


def stays_in_place(value: Any, inputs: Sequence[Array], number: int) -> bool:
    """Whether changing some elements of an input changes the output only at their places."""
    x, rng, before = inputs[number], np.random.default_rng(0), value(*inputs)
    if any(length not in (1, own) for length, own in zip(x.shape, before.shape, strict=True)):
        return False
    for changed in rng.random((8, *x.shape)) < 0.3:
        other = np.where(changed, rng.permutation(x.ravel()).reshape(x.shape), x)
        if np.any((value(*inputs[:number], other, *inputs[number + 1 :]) != before) & ~changed):
            return False
    return True


def _copies(node: ir.Node, inputs: Sequence[Array], y: Array, output: ir.Tensor) -> bool:
    if isinstance(node, ir.Rearrangement):
        return agree(y, node.rearranged(inputs, output.shape))
    (x, *others), channels = inputs, range(output.channels)
    alike = not others and x.shape[2] == output.channels
    return alike and all(np.isin(y[..., c], x[..., c]).all() for c in channels)


def _gradient_holds(node: ir.Node, inputs: Sequence[Array], outputs: Sequence[ir.Tensor]) -> bool:
    """Compare it with central differences, along a few random directions."""
    rng, nudge = np.random.default_rng(0), 1e-6
    seeds = [rng.normal(size=tensor.shape).astype(np.float32) for tensor in outputs]
    gradients = node.gradient([x.astype(np.float32) for x in inputs], *seeds)
    for number, gradient in enumerate(gradients):
        directions, slopes = rng.normal(size=(4, *inputs[number].shape)), []
        for step in directions * nudge:
            up, down = (
                node.run([*inputs[:number], inputs[number] + move, *inputs[number + 1 :]], outputs)
                for move in (step, -step)
            )
            slopes.append(sum(map(np.vdot, seeds, map(np.subtract, up, down))) / (2 * nudge))
        fits = gradient.shape == inputs[number].shape
        if not fits or not agree(np.tensordot(directions, gradient, 3), np.array(slopes), 1e-2):
            return False
    return len(gradients) in (0, len(inputs))

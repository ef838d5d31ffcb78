"""Builds a `scan` from a function that adds the nodes of one step."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..ir import Array, Port, Tensor, operator
from .builder import GraphBuilder, View, three_axes
from .canonical import gathered, regroup

#: It is given a builder, the states and the other operands. It returns the next states, and then
#: any further results.
Step = Callable[[GraphBuilder, list[View], list[View]], list[View]]


def scanned(
    builder: GraphBuilder,
    step: Step,
    states: Sequence[View],
    operands: Sequence[View],
    steps: int,
    reverse: bool = False,
) -> list[View]:
    """Each result of `step` for all the steps, along a new first axis.

    `states` are the first values. The first axis of an operand has the length `steps`, or 1 if all
    steps share it. A single step needs no loop, so its nodes join the graph itself.
    """
    if steps == 1:
        results = step(builder, list(states), [View(x.addresses[0], x.site) for x in operands])
        return [View(x.addresses[None], x.site) for x in results]
    inner, site = builder.inner(), builder.site
    shapes = [x.shape for x in states] + [x.shape[1:] for x in operands]
    made = [inner.input(f"{site.tensor}/in{n}", shape, None) for n, shape in enumerate(shapes)]
    inputs, views = [port for port, _ in made], [view for _, view in made]
    results = step(inner, views[: len(states)], views[len(states) :])
    outputs: list[Port] = []
    numbers: list[int] = []
    for number, result in enumerate(results):
        earlier = zip(numbers, results, strict=False)
        alike = (n for n, x in earlier if np.array_equal(x.addresses.flat, result.addresses.flat))
        if number < len(states) or (known := next(alike, None)) is None:
            known = len(outputs)
            outputs.append(inner.output(f"{site.tensor}/out{number}", result, outputs))
        numbers.append(known)
    inputs[: len(states)] = [replace(inputs[n], state=outputs[n].name) for n in range(len(states))]
    body = replace(gathered(regroup(inner.graph(inputs, outputs))), is_body=True)
    taken = tuple((number, True) for number in range(len(outputs)))
    node = operator("hptq.scan")(body=body, steps=steps, reverse=reverse, taken=taken)
    builder.emit(node, [_holder(builder, x) for x in (*states, *operands)])
    stacks: list[Array] = list(map(builder.addresses, builder.tensors[-len(outputs) :]))
    return [View(stacks[n].reshape(steps, *x.shape)) for n, x in zip(numbers, results, strict=True)]


def _holder(builder: GraphBuilder, view: View) -> Tensor:
    stored = view.addresses.reshape(three_axes(view.shape))
    return builder.in_order(stored) or builder.place(stored, view.site)

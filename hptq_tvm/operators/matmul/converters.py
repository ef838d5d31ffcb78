"""The product of two values of a source model, read where they lie."""

import math

import numpy as np

from ...frontend.builder import GraphBuilder, Site
from ...frontend.limits import check_size
from ...ir import Array, Tensor
from .matrices import Matrices
from .nodes import MatMul


def multiplied(builder: GraphBuilder, a: Array, b: Array, sites: list[Site | None]) -> Array:
    """The addresses of `a @ b`, given theirs."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    stacks = []
    for x in (a, b):
        check_size(shape := batch + x.shape[-2:])
        stacks.append(np.broadcast_to(x, shape).reshape(-1, *shape[-2:]))
    left, right = map(_nearest_layout, stacks)
    if left.flipped and right.flipped:  # So the result has its channels last, as the factors do.
        return multiplied(builder, b.mT, a.mT, sites[::-1]).mT
    tensors = list(map(_holder, [builder] * 2, stacks, (left, right), sites))
    # Results of heads that lie side by side do so too, which is how the next layer reads them.
    node = MatMul(left=left, right=right, heads=1 if right.flipped else right.heads)
    result = node.result.of(builder.addresses(builder.emit(node, tensors)))
    return result.reshape(*batch, *result.shape[1:])


def _nearest_layout(stack: Array) -> Matrices:
    """The layout that keeps together what lies together now."""
    _, rows, columns = stack.shape
    down, across = (
        abs(int(line[-1] - line[-2])) if len(line) > 1 else math.inf
        for line in (stack[0, :, 0], stack[0, 0])
    )
    outer, starts = max(down, across), np.abs(stack[:, 0, 0] - stack[0, 0, 0])
    beside = int(np.append(starts < outer, False).argmin()) if outer < math.inf else 1
    heads = math.gcd(max(beside, 1), len(stack))
    return Matrices(rows=rows, columns=columns, heads=heads, flipped=down < across)


def _holder(builder: GraphBuilder, stack: Array, layout: Matrices, site: Site | None) -> Tensor:
    stored = layout.stored(stack)
    tensor, owner = builder.in_order(stored), builder.owner(stored.flat[0])
    if tensor and builder.value_of(tensor) is None:
        return tensor
    # With its source's pixels, a part of a layer's channels can become a layer of its own.
    same_pixels = owner.size // owner.channels == stored.size // stored.shape[2]
    return builder.place(stored.reshape(*owner.shape[:2], -1) if same_pixels else stored, site)

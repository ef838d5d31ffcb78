"""Connected components: union-find on whole arrays of links."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hptq_tvm.ir import Array

#: Two arrays of one length; each element of the first is linked to its partner in the second.
Links = tuple[Array, Array]


def components(count: int, links: Sequence[Links]) -> Array:
    """For each of `count` items, the least item that it is connected to."""
    root = np.arange(count)
    if not links:
        return root
    first, second = (np.concatenate(ends) for ends in zip(*links, strict=True))
    while np.any(root[first] != root[second]):
        a, b = root[first], root[second]
        np.minimum.at(root, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(root[root], root):
            root = root[root]
    return root


def over_components(reduction: np.ufunc, root: Array, values: Array) -> Array:
    """For each item, the minimum, maximum or `logical_or` of the values in its component."""
    result = values.copy()
    reduction.at(result, root, values)
    return result[root]

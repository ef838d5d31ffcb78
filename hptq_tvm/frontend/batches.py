"""Rewrites the constants in which an exporter has spelled out the size of a fixed batch."""

import math
from collections.abc import Sequence

import numpy as np

from .source_node import SourceValue

#: The input of each operator that gives the shape of its result.
_SHAPES = {"Reshape": 1, "Expand": 1, "Resize": 3}


def for_one_item(
    kind: str, inputs: Sequence[SourceValue | None], batch: int
) -> list[SourceValue | None]:
    """A node's inputs once the batch is cut to 1. They are a guess, for the witness to check."""
    result = list(inputs)
    varying = [x for x in inputs if x is not None and not isinstance(x, np.ndarray)]
    for position, value in enumerate(inputs):
        if not isinstance(value, np.ndarray):
            continue
        if position == _SHAPES.get(kind) and (first := inputs[0]) is not None:
            if varying or kind == "Expand":
                result[position] = _shape(kind, value, math.prod(first.shape), batch)
        elif varying and value.ndim == len(varying[0].shape) and value.shape[:1] == (batch,):
            is_repeated = varying[0].shape[0] == 1 and np.all(value == value[:1])
            result[position] = value[:1] if is_repeated else value
    return result


def _shape(kind: str, shape: np.ndarray, size: int, batch: int) -> np.ndarray:
    """The batch is a whole axis if one has its length, and else a factor of one."""
    axes = [*np.flatnonzero(shape == batch), *np.flatnonzero((shape > 0) & (shape % batch == 0))]
    if kind == "Reshape" and shape.min(initial=1) > 0:
        needs_cut = math.prod(shape.tolist()) == size * batch
    else:  # Nothing tells but the place: another axis may have the batch's length by chance.
        needs_cut = shape[:1].tolist() == [batch]
    if not axes or not needs_cut:
        return shape
    return np.where(np.arange(len(shape)) == axes[0], shape // batch, shape)

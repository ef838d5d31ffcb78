"""Interpolation as ONNX's Resize where one of its modes matches, and as Gathers elsewhere."""

import math
from itertools import product

import numpy as np

from .. import ir
from .builder import Builder
from .moves import take

_TOLERANCE = 2.0**-7  # of a weight, which has at least 7 bits
_COORDINATES = {
    "asymmetric": lambda index, old, new: index * old / new,
    "half_pixel": lambda index, old, new: (index + 0.5) * old / new - 0.5,
    "align_corners": lambda index, old, new: index * (old - 1) / max(new - 1, 1),
}


def resize(builder: Builder, node: ir.IntResize, x: str, shape: ir.Shape) -> tuple[str, float]:
    """Return the result, and the factor by which the integer weights exceed its own."""
    axes = (node.rows, node.columns)
    gains = [float(np.abs(axis.weights).sum(axis=1).max()) or 1.0 for axis in axes]
    matrices = [_matrix(a, old) / gain for a, old, gain in zip(axes, shape, gains, strict=False)]
    for mode, coordinates in product(("nearest", "linear"), _COORDINATES):
        if all(_is_standard(matrix, mode, coordinates) for matrix in matrices):
            sizes = builder.integers([1, shape[2], *map(len, matrices)])
            options = {"coordinate_transformation_mode": coordinates, "nearest_mode": "floor"}
            return builder.op("Resize", x, "", "", sizes, mode=mode, **options), math.prod(gains)
    for number, (axis, gain) in enumerate(zip(axes, gains, strict=True)):
        terms = []
        for indices, weights in zip(axis.indices.T, axis.weights.T / gain, strict=True):
            taken = take(builder, x, number + 2, indices, shape[number])
            factors = builder.constant(weights.reshape((-1, 1) if number == 0 else -1))
            terms.append(builder.op("Mul", taken, factors))
        x = builder.op("Sum", *terms)
    return x, math.prod(gains)


def _matrix(axis: ir.Interpolation, old: int) -> ir.Array:
    matrix = np.zeros((len(axis.indices), old))
    np.add.at(matrix, (np.arange(len(matrix))[:, None], axis.indices), axis.weights)
    return matrix


def _is_standard(matrix: ir.Array, mode: str, coordinates: str) -> bool:
    new, old = matrix.shape
    if mode == "nearest" and new % old:  # runtimes differ in how they round the coordinates
        return False
    places = np.clip(_COORDINATES[coordinates](np.arange(new), old, new), 0, old - 1)
    places = np.floor(places) if mode == "nearest" else places
    standard = np.maximum(1 - np.abs(places[:, None] - np.arange(old)), 0)
    return bool(np.abs(matrix - standard).max() <= _TOLERANCE)

"""Tensor expressions as calls in a Relax function, with the loops that all levels share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tvm
from tvm import relax, te, tirx

from .. import ir
from ..ir import Array, Shape

#: A Relax value, or an array that becomes a constant.
Value = Any
#: A scalar TIR expression.
Expr = Any

ARITHMETIC: dict[str, Callable[[Expr, Expr], Expr]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "min": tirx.min,
    "max": tirx.max,
}


def shape_of(value: Value) -> tuple[int, ...]:
    return tuple(map(int, value.shape if isinstance(value, np.ndarray) else value.ty.shape))


def dtype_of(value: Value) -> str:
    return str(value.dtype if isinstance(value, np.ndarray) else value.ty.dtype)


def clamp(value: Expr, low: Expr, high: Expr) -> Expr:
    return tirx.min(tirx.max(value, low), high)


class Stages:
    """Each method adds one or a few loop nests, and returns the last one's result."""

    def __init__(self, builder: relax.BlockBuilder) -> None:
        self.builder = builder

    def compute(self, shape: Sequence[int], element: Callable[..., Expr], *values: Value) -> Value:
        """`element(index, *tensors)` gives the result at an index."""

        def stage(*tensors: te.Tensor) -> te.Tensor:
            return te.compute(tuple(shape), lambda *index: element(index, *tensors))

        operands = [_constant(v) if isinstance(v, np.ndarray) else v for v in values]
        return self.builder.emit_te(stage, *operands, primfunc_name_hint="hptq")

    def map(self, function: Callable[..., Expr], *values: Value) -> Value:
        """A function of elements, with numpy's broadcasting."""
        shapes = list(map(shape_of, values))

        def element(index: Sequence[Expr], *tensors: te.Tensor) -> Expr:
            def at(shape: Sequence[int]) -> tuple[Expr, ...]:
                own = index[len(index) - len(shape) :]
                return tuple(i if n > 1 else 0 for i, n in zip(own, shape, strict=True))

            return function(*(t[at(shape)] for t, shape in zip(tensors, shapes, strict=True)))

        return self.compute(np.broadcast_shapes(*shapes), element, *values)

    def cast(self, x: Value, dtype: str) -> Value:
        if isinstance(x, np.ndarray):
            return x.astype(dtype)
        return x if dtype_of(x) == dtype else self.map(lambda v: v.astype(dtype), x)

    def over_channels(self, reduce: Callable[..., Expr], x: Value) -> Value:
        *pixels, channels = shape_of(x)

        def element(index: Sequence[Expr], x: te.Tensor) -> Expr:
            c = te.reduce_axis((0, channels))
            return reduce(x[index[0], index[1], c], axis=c)

        return self.compute((*pixels, 1), element, x)

    def argmax(self, x: Value, last: bool) -> Value:
        channels = shape_of(x)[2]
        numbers, loser = np.arange(channels, dtype=np.int32), -1 if last else channels
        peak = self.over_channels(te.max, x)
        candidates = self.map(lambda v, top, n: tirx.Select(v >= top, n, loser), x, peak, numbers)
        return self.over_channels(te.max if last else te.min, candidates)

    def padded(self, x: Value, window: ir.Window, fill: Array | float) -> Value:
        if not any(window.pads):
            return x
        (rows, columns, channels), (top, left, bottom, right) = shape_of(x), window.pads

        def element(index: Sequence[Expr], x: te.Tensor, fill: te.Tensor) -> Expr:
            i, j, c = index[0] - top, index[1] - left, index[2]
            inside = tirx.all(i >= 0, i < rows, j >= 0, j < columns)
            return tirx.if_then_else(inside, x[i, j, c], fill[c])

        shape = (top + rows + bottom, left + columns + right, channels)
        return self.compute(shape, element, x, np.full(channels, fill, dtype_of(x)))

    def convolve(self, x: Value, node: ir.Conv | ir.IntConv, weight: Array, shape: Shape) -> Value:
        """The sums of products, in the type of `x`."""
        dtype, depth, width = dtype_of(x), weight.shape[3], len(weight) // node.groups

        def element(index: Sequence[Expr], x: te.Tensor, weight: te.Tensor) -> Expr:
            taps, (i, j) = _taps(node.window, index)
            k, o = te.reduce_axis((0, depth)), index[2]
            product = x[i, j, o // width * depth + k] * weight[(o, *taps, k)].astype(dtype)
            return te.sum(product, axis=[*taps, k])

        fill = 0.0 if node.pad_value is None else node.pad_value
        return self.compute(shape, element, self.padded(x, node.window, fill), weight)

    def pool(self, x: Value, node: ir.Pool | ir.IntPool, shape: Shape, least: float) -> Value:
        """Each window's maximum or plain sum; `least` is below every value."""
        reduce, fill = (te.max, least) if node.kind == "max" else (te.sum, 0)

        def element(index: Sequence[Expr], x: te.Tensor) -> Expr:
            taps, (i, j) = _taps(node.window, index)
            return reduce(x[i, j, index[2]], axis=taps)

        return self.compute(shape, element, self.padded(x, node.window, fill))

    def resize(self, x: Value, node: ir.Resize | ir.IntResize) -> Value:
        return self._interpolate(self._interpolate(x, 0, node.rows), 1, node.columns)

    def _interpolate(self, x: Value, axis: int, table: ir.Interpolation) -> Value:
        made, taps = table.indices.shape

        def element(index: Sequence[Expr], x: te.Tensor, sources: te.Tensor, w: te.Tensor) -> Expr:
            tap, source = te.reduce_axis((0, taps)), list(index)
            source[axis] = sources[index[axis], tap]
            return te.sum(x[tuple(source)] * w[index[axis], tap], axis=tap)

        shape = [made if n == axis else length for n, length in enumerate(shape_of(x))]
        return self.compute(shape, element, x, table.indices, table.weights.astype(dtype_of(x)))

    def move(
        self, inputs: Sequence[Value], node: ir.Move | ir.IntMove, shape: Shape, dtype: str
    ) -> Value:
        """Start from the fill, and lay each input over it through a table of where to read."""
        result = np.full(shape, 0 if node.fill is None else node.fill, dtype)
        for number, x in enumerate(inputs):
            reads = np.full(math.prod(shape), -1, np.int32)
            for read, written in (p.indices() for p in node.pieces if p.source == number):
                reads[written] = read
            result = self._gather(x, reads.reshape(shape), result)
        return self.map(lambda value: value, result)

    def _gather(self, x: Value, reads: Array, otherwise: Value) -> Value:
        _, columns, channels = shape_of(x)

        def element(index: Sequence[Expr], x: te.Tensor, reads: te.Tensor, old: te.Tensor) -> Expr:
            flat = reads[index]
            value = x[flat // (columns * channels), flat // channels % columns, flat % channels]
            return tirx.if_then_else(flat >= 0, value, old[index])

        return self.compute(reads.shape, element, x, reads, otherwise)

    def encode(self, x: Value, grid: ir.Quantizer) -> Value:
        """`Quantizer.encode`."""

        def code(value: Expr) -> Expr:
            nearest = tirx.floor(
                value.astype("float64") * tirx.const(1 / grid.step, "float64") + 0.5
            )
            return clamp(nearest, grid.lowest, grid.highest).astype(grid.dtype)

        return self.map(code, x)

    def decode(self, codes: Value, grid: ir.Quantizer) -> Value:
        return self.map(lambda code: code.astype("float32") * grid.step, codes)

    def rounded(self, x: Value, grid: ir.Quantizer | None) -> Value:
        return x if grid is None else self.decode(self.encode(x, grid), grid)


def _constant(array: Array) -> Value:
    # Given a numpy array, `relax.const` narrows 64-bit types.
    return relax.const(tvm.runtime.tensor(np.ascontiguousarray(array)))


def _taps(window: ir.Window, index: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """A reduction axis for each side of a window, and the row and column that they read."""
    taps = [te.reduce_axis((0, size)) for size in window.size]
    return taps, [index[n] * window.strides[n] + taps[n] * window.dilations[n] for n in range(2)]

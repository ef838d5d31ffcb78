"""Proofs, for every channel and any input, that integer operators stay within 32 bits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .integer import (
    Epilogue,
    IntBinary,
    IntConv,
    IntLayer,
    IntMap,
    IntPool,
    IntResize,
    IntSoftmax,
    Table,
)
from .record import Array
from .tensor import Tensor

INT32_MAX = 2**31 - 1
MAX_SHIFT = 30


def accumulator_bound(node: IntLayer, inputs: Sequence[Tensor]) -> Array:
    """The largest magnitude of the accumulator, by channel or for all.

    It adds magnitudes, so it bounds each partial sum too, in any order, and still holds where a
    kernel flips the sign bit of its input and moves the difference into the bias.
    """
    x = float(inputs[0].grid.magnitude)
    match node:
        case IntConv():
            total = x * np.abs(node.weight, dtype=np.int16).sum(axis=(1, 2, 3))
            if node.residual_lift is not None:
                total = total + _lifted(inputs[1].grid.magnitude, node.residual_lift)
            return total
        case IntMap():
            return _lifted(x, node.lift)
        case IntBinary():
            a, b = _lifted(x, node.lifts[0]), _lifted(inputs[1].grid.magnitude, node.lifts[1])
            return a * b if node.kind == "mul" else a + b
        case IntPool() if node.weight is not None:
            total = x * node.window.taps
            return np.maximum(total, _lifted(total, node.lift) * np.abs(node.weight).max())
        case IntPool():
            return _lifted(x, node.lift)
        case IntResize():
            gains = [np.abs(axis.weights).sum(axis=1).max() for axis in (node.rows, node.columns)]
            return x * gains[0] * gains[1]
        case IntSoftmax() if node.logarithm is not None:
            return _lifted(2 * x, node.lift) + np.abs(node.logarithm.values).max()
        case IntSoftmax():
            return np.asarray(2.0**24)
    raise TypeError(f"no bound is known for {type(node).__name__}")


def _lifted(magnitude: float, lift: Array | int) -> Array:
    return np.ceil(magnitude * np.exp2(np.asarray(lift, np.float64)))


def overflow(node: IntLayer, inputs: Sequence[Tensor], output: Tensor) -> str | None:
    """What could leave its range in this node, or None if nothing can."""
    epilogue = node.epilogue
    if np.any(accumulator_bound(node, inputs) + np.abs(epilogue.bias, dtype=float) > INT32_MAX):
        return "its accumulator can pass 32 bits"
    if max(np.abs(shift).max() for shift in (epilogue.shift, *_lifts(node))) > MAX_SHIFT:
        return f"a shift is beyond {MAX_SHIFT}"
    if isinstance(node, IntSoftmax):
        if output.channels * (2**19 >> node.sum_shift) > INT32_MAX:
            return "its sum of exponentials can pass 32 bits"
        if problem := _table_overflow(node.exponential, node.reach):
            return problem
    return _epilogue_overflow(epilogue, output)


def _lifts(node: IntLayer) -> Sequence[Array | int]:
    if isinstance(node, IntConv) and node.residual_lift is not None:
        return [node.residual_lift]
    if isinstance(node, IntBinary):
        return node.lifts
    return [node.lift] if isinstance(node, IntMap | IntPool | IntSoftmax) else []


def _epilogue_overflow(epilogue: Epilogue, output: Tensor) -> str | None:
    low, high = int(epilogue.low.min()), int(epilogue.high.max())
    if np.any(epilogue.low > epilogue.high):
        return "its clamp is empty"
    leak = epilogue.leak
    if leak and np.abs(leak.floor.astype(float) * leak.slope).max() > INT32_MAX:
        return "its negative side can pass 32 bits"
    if table := epilogue.table:
        if problem := "its table index is negative" if low < 0 else _table_overflow(table, high):
            return problem
        low, high = int(table.values.min()) >> table.shift, int(table.values.max()) >> table.shift
    if low < output.grid.lowest or high > output.grid.highest:
        return f"its results do not fit {output.grid.dtype}"
    return None


def _table_overflow(table: Table, last_index: int) -> str | None:
    if (last_index >> table.fraction_bits) + bool(table.fraction_bits) >= len(table.values):
        return "it can read past its table"
    rise = np.abs(np.diff(table.values.astype(np.int64))).max(initial=0)
    return "its interpolation can pass 32 bits" if rise << table.fraction_bits > INT32_MAX else None

"""Shifts, tables and the epilogue, on int64 so that nothing can wrap."""

from __future__ import annotations

import numpy as np

from ..ir import INT32_MAX, Array, Epilogue, Table


def lifted(x: Array, lift: Array | int) -> Array:
    """Shift left, or right where `lift` is negative."""
    return (x.astype(np.int64) << np.maximum(lift, 0)) >> np.maximum(np.negative(lift), 0)


def look_up(table: Table, index: Array) -> Array:
    values, bits = table.values.astype(np.int64), table.fraction_bits
    result = values[index >> bits]
    if bits:
        rise = values[(index >> bits) + 1] - result
        result += (rise * (index & ((1 << bits) - 1))) >> bits
    return result >> table.shift


def finish(epilogue: Epilogue, accumulator: Array) -> Array:
    """Turn accumulators into output codes."""
    value = accumulator.astype(np.int64) + epilogue.bias
    if epilogue.shift.min() < 0:
        limit = np.int64(INT32_MAX) >> np.maximum(-epilogue.shift, 0)
        value = lifted(np.clip(value, -limit, limit), -epilogue.shift)
    else:
        value >>= epilogue.shift
    if leak := epilogue.leak:
        negative = (np.clip(value, leak.floor, 0) * leak.slope) >> leak.slope_bits
        # The cap keeps the sum within 32 bits, far above any value that survives the clamp.
        value = (np.clip(value, 0, 1 << 30) + negative + leak.offset) >> leak.shift
    value = np.clip(value, epilogue.low, epilogue.high, out=value)
    return look_up(epilogue.table, value) if epilogue.table else value

"""The kernels that are plain loops, which LLVM vectorizes by itself."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial

from tvm import tirx
from tvm.tirx.script import builder as T

from .kernel import Expr, Floats, Int, Ints, Register, at_least, at_most, chunks, once, store, when

#: The floats that `evaluate` takes through all of a function's steps at a time.
BATCH = 256


def _exp(x: Expr) -> Expr:
    """`2**n * exp(r)` with `|r| <= log(2) / 2`, to one unit in the last place. libm's is scalar."""
    x = once(at_most(at_least(x, T.float32(-104)), T.float32(89)))
    n = once(tirx.floor(x * (1 / math.log(2)) + 0.5))
    coarse = 355 / 512  # the part of log(2) whose product with n is exact
    r = once(once(x - n * coarse) - n * (math.log(2) - coarse))
    series = T.float32(1 / math.factorial(7))
    for k in reversed(range(7)):
        series = once(series * r + 1 / math.factorial(k))
    # Two factors, because 2**n alone can leave the range of normal floats.
    whole = once(tirx.Select(n > -200, n, T.float32(0)).astype("int32"))
    for part in (whole >> 1, whole - (whole >> 1)):
        series = once(series * tirx.reinterpret("float32", (part + 127) << 23))
    return series


def _libm(name: str, *operands: Expr) -> Expr:
    return tirx.call_pure_extern("float32", f"{name}f", *operands)


def _softplus(x: Expr) -> Expr:
    return at_least(x, T.float32(0)) + _libm("log1p", _exp(-tirx.abs(x)))


#: `ir.PRIMITIVES` in TIR. A primitive's place here is its opcode.
OPERATIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    "add": (2, operator.add),
    "sub": (2, operator.sub),
    "mul": (2, operator.mul),
    "div": (2, operator.truediv),
    "min": (2, at_most),
    "max": (2, at_least),
    "pow": (2, partial(_libm, "pow")),
    "abs": (1, tirx.abs),
    "exp": (1, _exp),
    "sqrt": (1, tirx.sqrt),
    **{name: (1, partial(_libm, name)) for name in ("log", "sin", "cos", "tanh", "erf")},
    "sigmoid": (1, lambda x: 1 / (1 + _exp(-x))),
    "softplus": (1, _softplus),
    "if_positive": (3, lambda test, then, otherwise: tirx.Select(test > 0, then, otherwise)),
}


def evaluate(y: Floats, steps: Ints, slots: Floats, size: Int, count: Int) -> None:
    """Interpret a function of `count` steps in place. A step is an opcode and three slots.

    Slot 0 takes the argument and slot `n` the result of step `n`; constants follow those.
    """
    with chunks(size, BATCH) as (start, length):
        with T.serial(length) as i:
            store(slots, i, y[start + i])
        with T.serial(count) as step:
            opcode, *sources = (once(steps[step * 4 + n]) for n in range(4))
            for code, (arity, operation) in enumerate(OPERATIONS.values()):
                with when(opcode == code), T.serial(length) as i:
                    operands = [once(slots[slot * BATCH + i]) for slot in sources[:arity]]
                    store(slots, (step + 1) * BATCH + i, operation(*operands))
        with T.serial(length) as i:
            store(y, start + i, slots[count * BATCH + i])


def activate(y: Floats, parts: Floats, size: Int, period: Int) -> None:
    """In place; `parts` is (slope, scale, offset, low, high), each for `period` elements."""
    with chunks(size, period) as (start, length), T.serial(length) as i:
        slope, scale, offset, low, high = (once(parts[n * period + i]) for n in range(5))
        value = once(y[start + i])
        value = once(tirx.Select(value < 0, value * slope, value) * scale + offset)
        store(y, start + i, at_most(at_least(value, low), high))


def round_to_grid(y: Floats, grid: Floats, size: Int) -> None:
    """In place, with halves rounded up; `grid` is (1 / step, step, lowest, highest)."""
    inverse, step, lowest, highest = (once(grid[n]) for n in range(4))
    with T.serial(size) as i:
        value = once(at_most(at_least(y[i] * inverse, lowest), highest))
        below = once(tirx.floor(value))
        store(y, i, tirx.Select(value - below >= 0.5, below + 1, below) * step)


def binary(a: Floats, b: Floats, y: Floats, layout: Ints, *, kind: str) -> None:
    """`layout` is three extents, then the three strides of `a` and those of `b`."""
    height, width, depth, *strides = (once(layout[n]) for n in range(9))
    with T.grid(height, width, depth) as (i, j, k):
        left = a[i * strides[0] + j * strides[1] + k * strides[2]]
        right = b[i * strides[3] + j * strides[4] + k * strides[5]]
        store(y, (i * width + j) * depth + k, OPERATIONS[kind][1](once(left), once(right)))


def copy(
    x: Floats, y: Floats, reads: Ints, writes: Ints, length: Int, read_step: Int, write_step: Int
) -> None:
    """Copy a run of `length` floats from each of `reads` to the same entry of `writes`."""
    with T.grid(reads.shape[0], length) as (run, i):
        store(y, writes[run] + i * write_step, x[reads[run] + i * read_step])


def interpolate(
    x: Floats,
    y: Floats,
    indices: Ints,
    weights: Floats,
    outer: Int,
    given: Int,
    made: Int,
    inner: Int,
) -> None:
    """Turn (outer, given, inner) into (outer, made, inner)."""
    taps = once(tirx.truncdiv(indices.shape[0], made))
    with T.grid(outer, made) as (i, j):
        row = once((i * made + j) * inner)
        with T.serial(inner) as k:
            store(y, row + k, T.float32(0))
        with T.serial(taps) as tap:
            source = once((i * given + indices[j * taps + tap]) * inner)
            factor = once(weights[j * taps + tap])
            with T.serial(inner) as k:
                store(y, row + k, x[source + k] * factor + y[row + k])


def softmax(x: Floats, y: Floats, pixels: Int, channels: Int, log: Int) -> None:
    with T.serial(pixels) as pixel:
        row = pixel * channels
        peak, total = Register(x[row]), Register(T.float64(0))
        with T.serial(channels) as c:
            peak.set(at_least(x[row + c], peak.value))
        with T.serial(channels) as c:
            store(y, row + c, _exp(x[row + c] - peak.value))
        with T.serial(channels) as c:
            total.set(total.value + y[row + c].astype("float64"))
        divisor = once(total.value.astype("float32"))
        with when(log == 0), T.serial(channels) as c:
            store(y, row + c, y[row + c] / divisor)
        with when(log != 0):
            logarithm = once(_libm("log", divisor))
            with T.serial(channels) as c:
                store(y, row + c, once(x[row + c] - peak.value) - logarithm)


def argmax(x: Floats, y: Floats, pixels: Int, channels: Int, last: Int) -> None:
    with T.serial(pixels) as pixel:
        best = Register(T.int32(0))
        with T.serial(channels) as c:
            value, peak = x[pixel * channels + c], x[pixel * channels + best.value]
            with when(tirx.any(value > peak, tirx.all(last != 0, value >= peak))):
                best.set(c)
        store(y, pixel, best.value.astype("float32"))

"""Kernels that several float operators share, and the calls of them that end every layer.

A kernel is a function that writes TIR through `backend.tir`, for arrays of any size. Its positional
parameters are its run-time arguments, and its keyword-only ones choose a variant. So no model and
no change of weights ever needs a kernel of its own. LLVM vectorizes these plain loops by itself.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from .. import ir
from ..backend import tir
from ..backend.tir import Pointer, Value
from ..backend.tir.lazy import tirx
from ..ir import Array, Shape
from .program import Buffer, FloatProgram


def once(value: Value) -> Value:
    """The value as it is here. It is not `tir.let`, which TVM's passes take for an integer."""
    return tir.register("value", value).value


@contextmanager
def chunks(total: Value, size: Value) -> Iterator[tuple[Value, Value]]:
    """Loop over the start and the length of each part of `total`; the last may be short."""
    with tir.loop(tir.divide(total + size - 1, size)) as number:
        yield number * size, once(tir.minimum(total - number * size, size))


def at_least(value: Value, bound: Value) -> Value:
    """The maximum. Unlike TIR's, it keeps a NaN in `value`, which calibration has to report."""
    return tir.select(value < bound, bound, value)


def at_most(value: Value, bound: Value) -> Value:
    return tir.select(value > bound, bound, value)


#: The floats that `_interpret` takes through all of a function's steps at a time.
BATCH = 256


def exp(x: Value) -> Value:
    """`2**n * exp(r)` with `|r| <= log(2) / 2`, to one unit in the last place. libm's is scalar."""
    x = once(at_most(at_least(x, -104.0), 89.0))
    n = once(tirx.floor(x * (1 / math.log(2)) + 0.5))
    coarse = 355 / 512  # the part of log(2) whose product with n is exact
    r = once(once(x - n * coarse) - n * (math.log(2) - coarse))
    series: Value = 1 / math.factorial(7)
    for k in reversed(range(7)):
        series = once(series * r + 1 / math.factorial(k))
    # Two factors, because 2**n alone can leave the range of normal floats.
    whole = once(tir.select(n > -200, n, 0.0).astype("int32"))
    for part in (whole >> 1, whole - (whole >> 1)):
        series = once(series * tir.reinterpret((part + 127) << 23, "float32"))
    return series


def libm(name: str, *operands: Value) -> Value:
    return tirx.call_pure_extern("float32", f"{name}f", *operands)


def _softplus(x: Value) -> Value:
    return at_least(x, 0.0) + libm("log1p", exp(-tirx.abs(x)))


#: `ir.PRIMITIVES` in TIR. A primitive's place here is its opcode.
OPERATIONS: dict[str, tuple[int, Callable[..., Value]]] = {
    "add": (2, operator.add),
    "sub": (2, operator.sub),
    "mul": (2, operator.mul),
    "div": (2, operator.truediv),
    "min": (2, at_most),
    "max": (2, at_least),
    "pow": (2, partial(libm, "pow")),
    "abs": (1, lambda x: tirx.abs(x)),
    "exp": (1, exp),
    "sqrt": (1, lambda x: tirx.sqrt(x)),
    **{name: (1, partial(libm, name)) for name in ("log", "sin", "cos", "tanh", "erf")},
    "sigmoid": (1, lambda x: 1 / (1 + exp(-x))),
    "softplus": (1, _softplus),
    "if_positive": (3, lambda test, then, otherwise: tir.select(test > 0, then, otherwise)),
}


def floats(values: Array | Sequence[float]) -> Array:
    return np.ascontiguousarray(values, np.float32)


def channel_rows(y: Buffer, given: Sequence[Array | None], defaults: Sequence[float]) -> Array:
    """A row of one value a channel for each array, or for its default."""
    rows = np.empty((len(given), y.shape[2]), np.float32)
    with np.errstate(over="ignore"):
        for row, values, default in zip(rows, given, defaults, strict=True):
            row[:] = default if values is None else values
    return rows


def emit_activation(program: FloatProgram, activation: ir.Activation, y: Buffer) -> None:
    """Apply an activation in place."""
    if activation.function is not None:
        _emit_function(program, activation.function, y)
    if not replace(activation, function=None).is_identity:
        given = (activation.slope, activation.scale, activation.offset)
        bounds = (activation.low, activation.high)
        parts = channel_rows(y, (*given, *bounds), (1, 1, 0, -np.inf, np.inf))
        program.call(_activate, y, np.tile(parts, y.period // y.shape[2]), y.size, y.period)


def _activate(y: Pointer, parts: Pointer, size: Value, period: Value) -> None:
    """In place; `parts` is (slope, scale, offset, low, high), each for `period` elements."""
    with chunks(size, period) as (start, length), tir.loop(length) as i:
        slope, scale, offset, low, high = (once(parts[n * period + i]) for n in range(5))
        value = once(y[start + i])
        value = once(tir.select(value < 0, value * slope, value) * scale + offset)
        y[start + i] = at_most(at_least(value, low), high)


def _emit_function(program: FloatProgram, function: ir.Function, y: Buffer) -> None:
    steps, opcodes = function.steps(), list(OPERATIONS)
    table, slots = np.zeros((len(steps), 4), np.int32), [0.0] * (len(steps) + 1)
    for row, (name, operands) in zip(table, steps, strict=True):
        row[0] = opcodes.index(name)
        for place, operand in enumerate(operands, 1):
            if isinstance(operand, ir.Slot):
                row[place] = operand.index
            else:
                row[place] = len(slots)
                slots.append(operand)
    work = program.scratch((len(slots), 1, BATCH))
    emit_copy(program, np.repeat(floats(slots), BATCH), work)
    program.call(_interpret, y, table, work, y.size, len(steps))


def _interpret(y: Pointer, steps: Pointer, slots: Pointer, size: Value, count: Value) -> None:
    """Interpret a function of `count` steps in place. A step is an opcode and three slots.

    Slot 0 takes the argument and slot `n` the result of step `n`; constants follow those.
    """
    with chunks(size, BATCH) as (start, length):
        with tir.loop(length) as i:
            slots[i] = y[start + i]
        with tir.loop(count) as step:
            opcode, *sources = (once(steps[step * 4 + n]) for n in range(4))
            for code, (arity, operation) in enumerate(OPERATIONS.values()):
                with tir.when(opcode == code), tir.loop(length) as i:
                    operands = [once(slots[slot * BATCH + i]) for slot in sources[:arity]]
                    slots[(step + 1) * BATCH + i] = operation(*operands)
        with tir.loop(length) as i:
            y[start + i] = slots[count * BATCH + i]


def emit_rounding(program: FloatProgram, grid: ir.Quantizer, y: Buffer) -> None:
    numbers = floats([1 / grid.step, grid.step, grid.lowest, grid.highest])
    program.call(round_to_grid, y, numbers, y.size)


def round_to_grid(y: Pointer, grid: Pointer, size: Value) -> None:
    """In place, with halves rounded up; `grid` is (1 / step, step, lowest, highest)."""
    inverse, step, lowest, highest = (once(grid[n]) for n in range(4))
    with tir.loop(size) as i:
        value = once(at_most(at_least(y[i] * inverse, lowest), highest))
        below = once(tirx.floor(value))
        y[i] = tir.select(value - below >= 0.5, below + 1, below) * step


def emit_binary(program: FloatProgram, kind: str, a: Buffer, b: Buffer, y: Buffer) -> None:
    def strides(shape: Shape) -> list[int]:
        return [math.prod(shape[axis + 1 :]) * (shape[axis] > 1) for axis in range(3)]

    if a.shape == b.shape:
        layout = [1, 1, y.size, 0, 0, 1, 0, 0, 1]
    else:
        layout = [*y.shape, *strides(a.shape), *strides(b.shape)]
    program.call(_binary, a, b, y, np.array(layout, np.int32), kind=kind)


def _binary(a: Pointer, b: Pointer, y: Pointer, layout: Pointer, *, kind: str) -> None:
    """`layout` is three extents, then the three strides of `a` and those of `b`."""
    height, width, depth, *strides = (once(layout[n]) for n in range(9))
    with tir.loop(height) as i, tir.loop(width) as j, tir.loop(depth) as k:
        left = a[i * strides[0] + j * strides[1] + k * strides[2]]
        right = b[i * strides[3] + j * strides[4] + k * strides[5]]
        y[(i * width + j) * depth + k] = OPERATIONS[kind][1](once(left), once(right))


def emit_copy(program: FloatProgram, x: Buffer | Array, y: Buffer) -> None:
    program.call(_copy, x, y, y.size)


def _copy(x: Pointer, y: Pointer, size: Value) -> None:
    with tir.loop(size) as i:
        y[i] = x[i]

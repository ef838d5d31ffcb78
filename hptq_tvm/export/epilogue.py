"""An integer epilogue, read back as the real arithmetic that it stands for."""

import numpy as np

from .. import ir
from ..errors import HptqError
from .builder import Builder, is_uniform


def accumulator_step(node: ir.IntLayer, output: ir.Tensor) -> ir.Array:
    """The real value of one unit of the accumulator, by channel."""
    return _shifted_step(node, output) / np.exp2(node.epilogue.shift.astype(float))


def bias_codes(node: ir.IntLayer) -> ir.Array:
    """The bias without its rounding term, and without the origin of a table."""
    epilogue = node.epilogue
    unit = np.exp2(epilogue.shift.astype(float))
    bias = epilogue.bias - (0 if epilogue.leak else unit // 2)
    return bias - _tabulated(node).origin * unit if epilogue.table else bias


def activate(builder: Builder, x: str, node: ir.IntLayer, output: ir.Tensor) -> str:
    """All that follows the bias, but for the rounding."""
    epilogue, grid = node.epilogue, output.grid
    if epilogue.table:
        return _function(builder, x, node)
    if leak := epilogue.leak:
        x = builder.op("PRelu", x, builder.by_channel(leak.slope / 2.0**leak.slope_bits))
        x = builder.plus(x, (leak.offset - 2**leak.shift // 2) * _shifted_step(node, output))
    low = epilogue.low * grid.step if np.any(epilogue.low > grid.lowest) else None
    high = epilogue.high * grid.step if np.any(epilogue.high < grid.highest) else None
    if low is None and not grid.signed and isinstance(node, ir.IntConv):
        low = np.zeros(1)  # rounding would clamp, but other toolchains look for the Relu
    return _clamp(builder, x, low, high)


def _shifted_step(node: ir.IntLayer, output: ir.Tensor) -> ir.Array | float:
    if node.epilogue.table:
        return np.exp2(_tabulated(node).exponent.astype(float))
    leak = node.epilogue.leak
    return output.grid.step / 2**leak.shift if leak else output.grid.step


def _tabulated(node: ir.IntLayer) -> ir.Tabulated:
    if node.epilogue.tabulated is None:
        raise HptqError(
            f"Layer {node.name!r} has a table that does not say which function it stands for. "
            "Compile without the pass that made it."
        )
    return node.epilogue.tabulated


def _clamp(builder: Builder, x: str, low: ir.Array | None, high: ir.Array | None) -> str:
    if low is not None and high is not None and is_uniform(low) and is_uniform(high):
        return builder.op("Clip", x, builder.by_channel(low), builder.by_channel(high))
    if low is not None:
        x = builder.op("Max", x, builder.by_channel(low)) if low.any() else builder.op("Relu", x)
    return x if high is None else builder.op("Min", x, builder.by_channel(high))


def _is_partial(name: str, operands: list[ir.Slot | float]) -> bool:
    """Whether a step has arguments that it is not defined for, which its table kept away."""
    return name in ("log", "sqrt", "pow") or (name == "div" and isinstance(operands[1], ir.Slot))


def _function(builder: Builder, x: str, node: ir.IntLayer) -> str:
    tabulated = _tabulated(node)
    activation = tabulated.activation
    assert activation.function is not None
    steps = activation.function.steps()
    if any(_is_partial(*step) for step in steps):
        low, high = (
            (end - tabulated.origin) * np.exp2(tabulated.exponent.astype(float))
            for end in (node.epilogue.low, node.epilogue.high)
        )
        x = _clamp(builder, x, low, high)
    values = [x]
    for name, operands in steps:
        inputs = [
            values[o.index] if isinstance(o, ir.Slot) else builder.constant(o) for o in operands
        ]
        if name == "if_positive":
            test = builder.op("Greater", inputs[0], builder.constant(0))
            values.append(builder.op("Where", test, *inputs[1:]))
        else:
            values.append(builder.op(name.capitalize(), *inputs))
    x = values[-1] if activation.scale is None else builder.times(values[-1], activation.scale)
    x = x if activation.offset is None else builder.plus(x, activation.offset)
    return _clamp(builder, x, activation.low, activation.high)

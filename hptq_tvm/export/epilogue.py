"""An integer epilogue, read back as the real arithmetic that it stands for."""

import numpy as np

from .. import ir
from ..errors import HptqError
from .writer import OnnxWriter, is_uniform


def accumulator_step(node: ir.IntLayer, output: ir.Tensor) -> ir.Array:
    """The real value of one unit of the accumulator, by channel."""
    return _shifted_step(node, output) / np.exp2(node.epilogue.shift.astype(float))


def bias_codes(node: ir.IntLayer) -> ir.Array:
    """The bias without its rounding term, and without the origin of a table."""
    epilogue = node.epilogue
    unit = np.exp2(epilogue.shift.astype(float))
    bias = epilogue.bias - (0 if epilogue.leak else unit // 2)
    return bias - _tabulated(node).origin * unit if epilogue.table else bias


def activate(writer: OnnxWriter, x: str, node: ir.IntLayer, output: ir.Tensor) -> str:
    """All that follows the bias, but for the rounding."""
    epilogue, grid = node.epilogue, output.grid
    if epilogue.table:
        return _function(writer, x, node)
    if leak := epilogue.leak:
        x = writer.op("PRelu", x, writer.by_channel(leak.slope / 2.0**leak.slope_bits))
        x = writer.plus(x, (leak.offset - 2**leak.shift // 2) * _shifted_step(node, output))
    low = epilogue.low * grid.step if np.any(epilogue.low > grid.lowest) else None
    high = epilogue.high * grid.step if np.any(epilogue.high < grid.highest) else None
    if low is None and not grid.signed and node.macs(output):
        low = np.zeros(1)  # rounding would clamp, but other toolchains look for the Relu
    return _clamp(writer, x, low, high)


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


def _clamp(writer: OnnxWriter, x: str, low: ir.Array | None, high: ir.Array | None) -> str:
    if low is not None and high is not None and is_uniform(low) and is_uniform(high):
        return writer.op("Clip", x, writer.by_channel(low), writer.by_channel(high))
    if low is not None:
        x = writer.op("Max", x, writer.by_channel(low)) if low.any() else writer.op("Relu", x)
    return x if high is None else writer.op("Min", x, writer.by_channel(high))


def _is_partial(name: str, operands: list[ir.Slot | float]) -> bool:
    """Whether a step has arguments that it is not defined for, which its table kept away."""
    return name in ("log", "sqrt", "pow") or (name == "div" and isinstance(operands[1], ir.Slot))


def _function(writer: OnnxWriter, x: str, node: ir.IntLayer) -> str:
    tabulated = _tabulated(node)
    activation = tabulated.activation
    assert activation.function is not None
    steps = activation.function.steps()
    if any(_is_partial(*step) for step in steps):
        low, high = (
            (end - tabulated.origin) * np.exp2(tabulated.exponent.astype(float))
            for end in (node.epilogue.low, node.epilogue.high)
        )
        x = _clamp(writer, x, low, high)
    values = [x]
    for name, operands in steps:
        inputs = [
            values[o.index] if isinstance(o, ir.Slot) else writer.constant(o) for o in operands
        ]
        if name == "if_positive":
            test = writer.op("Greater", inputs[0], writer.constant(0))
            values.append(writer.op("Where", test, *inputs[1:]))
        else:
            values.append(writer.op(name.capitalize(), *inputs))
    x = values[-1] if activation.scale is None else writer.times(values[-1], activation.scale)
    x = x if activation.offset is None else writer.plus(x, activation.offset)
    return _clamp(writer, x, activation.low, activation.high)

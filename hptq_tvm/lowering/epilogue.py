"""From a layer's activation and output grid to its epilogue."""

from dataclasses import dataclass

import numpy as np

from ..ir import MAX_SHIFT, Activation, Array, Epilogue, Leak, Quantizer, Table, Tabulated, Tensor
from .tables import plan_tables

#: A slope of this many fraction bits, times a 16-bit code with two extra bits, fits 32 bits.
_SLOPE_BITS = 14


@dataclass(frozen=True)
class EpiloguePlan:
    """The part of an epilogue that does not depend on the accumulator's step.

    The shift turns the real pre-activation `x` into `x / 2**exponent + origin`, by channel.
    """

    exponent: Array
    origin: Array
    low: Array
    high: Array
    leak: Leak | None = None
    table: Table | None = None
    tabulated: Tabulated | None = None

    def bias_and_shift(self, bias: Array | float, accumulator: Array | int) -> tuple[Array, Array]:
        """For accumulators whose step is `2**accumulator`. The bias may be far past 32 bits."""
        shift = np.maximum(self.exponent - accumulator, -MAX_SHIFT)
        total = bias * np.exp2(-np.asarray(accumulator, float)) + self.origin * np.exp2(shift)
        rounds = (shift > 0) & (self.leak is None)  # a leak rounds in its own, last shift
        return np.floor(total + 0.5) + np.where(rounds, np.exp2(shift - 1), 0), shift

    def epilogue(self, bias: Array, shift: Array) -> Epilogue:
        bias, shift, low, high = (a.astype(np.int32) for a in (bias, shift, self.low, self.high))
        return Epilogue(
            bias=bias,
            shift=shift,
            low=low,
            high=high,
            leak=self.leak,
            table=self.table,
            tabulated=self.tabulated,
        )


def plan_epilogue(
    activation: Activation,
    output: Tensor,
    finest: int,
    reach: Array | float,
    exacting: bool = False,
) -> EpiloguePlan:
    """`finest` is the least exponent of the accumulators, and `reach` their largest real value."""
    grid, zeros = output.grid, np.zeros(output.channels)
    if activation.function is not None:
        table, exponent, origin, low, high = plan_tables(
            activation, output, finest, zeros + reach, exacting
        )
        source = Tabulated(activation=activation, exponent=exponent, origin=origin)
        return EpiloguePlan(exponent, origin, low, high, table=table, tabulated=source)
    high = _codes(activation.high, grid, grid.highest) + zeros
    low = np.minimum(_codes(activation.low, grid, grid.lowest), high)
    offset = zeros if activation.offset is None else activation.offset.astype(float) / grid.step
    if activation.slope is None:
        return EpiloguePlan(zeros + grid.exponent, offset, low, high)
    leak = _leak(activation.slope.astype(float), offset, grid)
    return EpiloguePlan(zeros + grid.exponent - leak.shift, zeros, low, high, leak=leak)


def _codes(bound: Array | None, grid: Quantizer, default: int) -> Array:
    return np.asarray(default) if bound is None else grid.encode(bound).astype(np.int64)


def _leak(slope: Array, offset: Array, grid: Quantizer) -> Leak:
    extra_bits = 4 if grid.bits == 8 else 2
    # Beyond this many output steps from zero, any result is clamped.
    span = (grid.magnitude + 1 + np.abs(offset).max()) * 2**extra_bits
    room = 30 - int(np.ceil(np.log2(max(span, np.abs(slope).max()))))
    bits = max(min(_SLOPE_BITS, room), 0)
    codes = np.clip(np.round(slope * 2**bits), -(2**30), 2**30)
    floor = -np.ceil(span * 2**bits / np.maximum(np.abs(codes), 1))
    return Leak(
        slope=codes.astype(np.int32),
        floor=floor.astype(np.int32),
        offset=np.floor((offset + 0.5) * 2**extra_bits + 0.5).astype(np.int32),
        slope_bits=bits,
        shift=extra_bits,
    )

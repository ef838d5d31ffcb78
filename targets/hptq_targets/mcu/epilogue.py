"""Splits an epilogue between the microkernel and, for the rarer forms, a loop after it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array


@dataclass(frozen=True)
class FusedEpilogue:
    """The part of an epilogue that a microkernel applies to its sums, while they are in registers.

    It stores `clamp((sum + bias + (residual << residual_shift)) << left >> shift, low, high)`.
    The arrays have one value a channel. Without `low` or `high`, the type's own limit holds.
    """

    dtype: str
    bias: Array
    shift: Array
    #: No sum, with its bias and residual, has a greater magnitude than this.
    bound: Array
    left: int = 0
    low: Array | None = None
    high: Array | None = None
    residual_shift: Array | None = None
    residual_dtype: str = "int8"

    @property
    def saturates(self) -> bool:
        """Whether the type's limits have to be enforced."""
        return self.dtype != "int32" and (self.low is None or self.high is None)

    @property
    def clamps(self) -> dict[str, Array]:
        bounds = {"low": self.low, "high": self.high}
        return {name: values for name, values in bounds.items() if values is not None}

    def arrays(self, bias: Array) -> dict[str, Array]:
        """Name the arrays that a microkernel reads. The residual's shift is the IR's `lift`."""
        arrays = {"bias": bias, **self.clamps}
        if self.shift.any():
            arrays["shift"] = self.shift
        if self.residual_shift is not None:
            arrays["lift"] = self.residual_shift
        return arrays

    def scaled(self, bits: Array) -> FusedEpilogue | None:
        """Adapt it to sums that are `2**bits` times as large. None means they could overflow."""
        bound = self.bound * 2.0**bits
        if bound.max() * 2**self.left > ir.INT32_MAX:
            return None
        scaled = replace(self, bias=self.bias << bits, shift=self.shift + bits, bound=bound)
        if self.residual_shift is None:
            return scaled
        return replace(scaled, residual_shift=self.residual_shift + bits)


class UnfusedEpilogue:
    """A loop that turns the int32 values which a microkernel left in scratch memory into codes.

    If the values are `shifted` already, only the clamp, any table and the store are left to do.
    """

    def __init__(self, request: KernelRequest, lanes: int, *, shifted: bool) -> None:
        node = request.node
        assert isinstance(node, ir.IntLayer)
        self._channels, self._lanes = request.output.channels, lanes
        epilogue, alignment = node.epilogue, _residual_shift(node)
        if shifted:
            epilogue, alignment = replace(epilogue, shift=np.zeros_like(epilogue.shift)), None
        self._finisher = tir.Finisher(epilogue, bias=False)
        self._align_residual = None if alignment is None else tir.Lift("lift", alignment)
        self.constants = dict(self._finisher.constants)
        self.constants |= self._align_residual.constants if self._align_residual else {}

    def __call__(
        self, operands: Operands, sums: Pointer, shape: tuple[int, int], pixel: Value, first: Value
    ) -> None:
        """`sums` has this shape, in pixels and channels, and starts at this pixel and channel."""
        pixels, width = shape
        constants, start = operands.constants, tir.let("start", pixel * self._channels + first)
        output = tir.let("codes", operands.output + start)
        for index, lanes in self._pieces(width, first):
            channel = first + index
            fetched = self._finisher.fetch(constants, channel, lanes)
            for number in range(pixels):
                value, place = sums.widened(number * width + index, lanes), number * self._channels
                if self._align_residual:
                    residual = operands.inputs[1].widened(start + place + index, lanes)
                    value += self._align_residual(constants, residual, channel)
                output.store_narrowed(
                    place + index, self._finisher.apply(constants, value, fetched)
                )

    def _pieces(self, width: int, first: Value) -> Iterator[tuple[Value, int]]:
        """Yield the index and the lanes of each vector, and then of each channel left over."""
        count = tir.minimum(width, self._channels - first) if self._channels % width else width
        count = tir.let("count", count)
        is_ragged = self._channels % self._lanes or width % self._lanes
        whole = count & -self._lanes if is_ragged else count
        with tir.loop(0, whole, self._lanes, name="channel") as index:
            yield index, self._lanes
        if is_ragged:
            with tir.loop(whole, count, name="channel") as index:
                yield index, 1


def split(
    request: KernelRequest, channels: int, lanes: int, *, with_residual: bool
) -> tuple[FusedEpilogue, UnfusedEpilogue | None]:
    """Divide a layer's epilogue into the part that its microkernels apply, and any remainder.

    They compute `channels` channels, padding included, and can add a residual if `with_residual`.
    The remainder works on vectors of `lanes`.
    """
    node, grid = request.node, request.output.grid
    assert isinstance(node, ir.IntLayer)
    epilogue, alignment = node.epilogue, _residual_shift(node)

    def padded(values: Array) -> Array:
        return np.pad(values.astype(np.int64), (0, channels - len(values)), "edge")

    bias, shift = padded(epilogue.bias), padded(epilogue.shift)
    low, high = padded(epilogue.low), padded(epilogue.high)
    bound, left = padded(_sum_bound(request)), max(0, -int(shift.min()))
    awkward_residual = alignment is not None and (not with_residual or alignment.min() < 0)
    overflows = int(bound.max()) << left > ir.INT32_MAX or shift.max() + left > 31
    if epilogue.leak or awkward_residual or overflows:
        only_bias = FusedEpilogue("int32", bias, np.zeros_like(shift), bound)
        return only_bias, UnfusedEpilogue(request, lanes, shifted=False)

    fused = FusedEpilogue("int32", bias, shift + left, bound, left)
    if alignment is not None:
        dtype = request.inputs[1].grid.dtype
        fused = replace(fused, residual_shift=padded(alignment), residual_dtype=dtype)
    if epilogue.table or channels != request.output.channels:
        return fused, UnfusedEpilogue(request, lanes, shifted=True)
    needed_low = low if low.max() > grid.lowest else None
    needed_high = high if high.min() < grid.highest else None
    return replace(fused, dtype=grid.dtype, low=needed_low, high=needed_high), None


def _residual_shift(node: ir.IntLayer) -> Array | None:
    return node.residual_lift if isinstance(node, ir.IntConv) else None


def _sum_bound(request: KernelRequest) -> Array:
    """Bounds each channel's final accumulator plus its bias."""
    node = request.node
    assert isinstance(node, ir.IntLayer)
    bound = ir.accumulator_bound(node, request.inputs)
    if isinstance(node, ir.IntConv) and not request.inputs[0].grid.signed:
        # Unsigned inputs cannot make positive and negative weights pull the same way.
        weight = node.weight.reshape(len(node.weight), -1).astype(np.int32)
        weaker = np.minimum(weight.clip(min=0).sum(axis=1), -weight.clip(max=0).sum(axis=1))
        bound = bound - request.inputs[0].grid.magnitude * weaker
    return bound + np.abs(node.epilogue.bias, dtype=float)

"""What the operators that take a mask share: its meaning, its kernel code and its QDQ form.

Each place has a *depth*, which is 0 where it is open. Of the places that compete, only those of
the least depth count. So a row that is masked whole is left to its scores, as it is in float.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import ir
from ..backend import KernelRequest, Operands, tir
from ..backend.loops import load
from ..backend.tir import Value
from ..export import OnnxWriter
from ..export.moves import channels_first
from ..frontend.builder import GraphBuilder
from ..frontend.layout import compact
from ..frontend.masked import Masked
from ..ir import Array, Graph, Shape, Tensor
from ..ir.record import Record
from .fixed_point import rounded_off

#: A *key* is a code less its depth times this. Two codes of one depth differ by 2**16 at most, so
#: keys of different depths differ by more than half of it.
KEY_STRIDE = 2**18
#: The most levels of a mask, and the most that a gate counts. A depth then fits a byte.
MOST_LEVELS = 15
#: Rounding off this many bits takes every 16-bit code to zero.
_MOST_BLUR_BITS = 16


class Mask(Record):
    """A place's depth is `depth + gate_depth * gate`, where both broadcast to the scores' shape.

    The gate is the node's last input, if `gate_depth` is not 0, rounded to a whole number.
    """

    depth: Array
    gate_depth: int = 0
    #: For each depth from 1 on, the size of the value that the source model has for it.
    levels: tuple[float, ...] = ()
    #: Scores that lie deeper than 0 are rounded to this step, as the source's float32 sum is.
    blur: float = 0.0
    #: In an integer node, the gate's codes have this many fraction bits, and `blur` is in codes.
    gate_shift: int = 0

    @classmethod
    def of(cls, builder: GraphBuilder, x: Masked) -> tuple[Mask, list[Tensor]] | None:
        """The mask of a value whose penalties are all negative, and its gate if it has one."""
        levels = -x.levels[::-1]
        if np.any(levels < 0) or len(levels) > MOST_LEVELS:
            return None
        ranks = np.append(0, levels)
        mask = cls(
            depth=np.searchsorted(ranks, -compact(x.penalty)).astype(np.uint8),
            gate_depth=int(np.searchsorted(ranks, -x.level)),
            levels=tuple(map(float, levels)),
            blur=x.blur,
        )
        return mask, [] if x.gate is None else [builder.gate(compact(x.gate))]

    @property
    def hides_any(self) -> bool:
        return bool(self.gate_depth or self.depth.any())

    def joined(self, builder: GraphBuilder, x: Masked, *gate: Masked) -> Masked | None:
        """A value with this mask on top of its own."""
        if not all(operand.is_plain for operand in gate):
            return None
        levels, spread = -np.append(0, self.levels), partial(np.broadcast_to, shape=x.scores.shape)
        own = Masked(x.scores, spread(levels[self.depth]), blur=self.blur)
        if gate:
            own = replace(own, gate=spread(gate[0].scores), level=float(levels[self.gate_depth]))
        return x.plus(builder, own, x.scores)

    def lowered(self, graph: Graph, node: ir.Node) -> Mask:
        scores, gate = graph[node.input].grid, graph[node.inputs[-1]].grid
        bits = round(math.log2(self.blur)) - scores.exponent if self.blur else 0
        blur = 2.0 ** min(bits, _MOST_BLUR_BITS) if bits > 0 else 0.0
        shift = min(max(-gate.exponent, 0), _MOST_BLUR_BITS) if self.gate_depth else 0
        return replace(self, levels=(), blur=blur, gate_shift=shift)

    def depths(self, shape: Sequence[int], *gate: Array) -> Array:
        depth = self.depth.astype(np.int64)
        for values in gate:
            whole = np.floor(values / 2.0**self.gate_shift + 0.5).clip(0, MOST_LEVELS)
            depth = depth + self.gate_depth * whole.astype(np.int64)
        return np.broadcast_to(depth, shape)

    def blurred(self, x: Array, depths: Array) -> Array:
        if not self.blur:
            return x
        return np.where(depths, np.floor(x.astype(np.float64) / self.blur + 0.5) * self.blur, x)

    def passes_gradient(self, depths: Array) -> Array:
        """A blur that is fine next to a unit leaves the scores their effect."""
        return (depths == 0) | (self.blur < 1)

    def keys(self, codes: Array, *gate: Array) -> Array:
        depths = self.depths(codes.shape, *gate)
        return self.blurred(codes, depths).astype(np.int64) - depths * KEY_STRIDE

    def export_depths(self, writer: OnnxWriter, node: ir.Node, *gate: str) -> str:
        depth = writer.constant(channels_first(self.depth))
        if not gate:
            return depth
        unit = writer.graph[node.inputs[-1]].grid.step * 2**self.gate_shift
        whole = writer.times(gate[0], 1 / unit)
        whole = writer.op("Floor", writer.plus(whole, 0.5)) if self.gate_shift else whole
        whole = writer.op("Clip", whole, writer.constant(0), writer.constant(MOST_LEVELS))
        return writer.op("Add", writer.times(whole, self.gate_depth), depth)

    def export_keys(
        self, writer: OnnxWriter, node: ir.Node, x: str, depths: str, stride: float
    ) -> str:
        """The scores, less `stride` for each step of depth."""
        if blur := self.blur * writer.graph[node.input].grid.step:
            steps = writer.op("Floor", writer.plus(writer.times(x, 1 / blur), 0.5))
            hidden = writer.op("Greater", depths, writer.constant(0))
            x = writer.op("Where", hidden, writer.times(steps, blur), x)
        return writer.op("Sub", x, writer.times(depths, stride))


NO_MASK = Mask(depth=np.zeros((1, 1, 1), np.uint8))


def score_of(key: Value) -> Value:
    """The code in a key, in numpy or in a kernel."""
    return ((key + KEY_STRIDE // 2) & (KEY_STRIDE - 1)) - KEY_STRIDE // 2


class MaskedNode(ir.Node):
    """An operator with a mask on its first input. The mask's gate, if any, is its last."""

    mask: Mask

    @property
    def arity(self) -> int:
        return 1 + bool(self.mask.gate_depth)

    def masked_shape(self, graph: Graph) -> Shape:
        return graph[self.input].shape

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        mask, shape = self.mask, self.masked_shape(graph)
        gates = [graph[self.inputs[-1]].shape] if mask.gate_depth else []
        for own in (mask.depth.shape, *gates):
            if len(own) != 3 or any(a not in (1, b) for a, b in zip(own, shape, strict=True)):
                yield f"its mask has the shape {own}, which does not broadcast to {shape}"
        depths = (mask.depth.min(), mask.depth.max(), mask.gate_depth)
        if mask.depth.dtype.kind not in "iu" or not 0 <= min(depths) <= max(depths) <= MOST_LEVELS:
            yield f"its mask's depths are not whole numbers from 0 to {MOST_LEVELS}"
        blurs = [0, *2 ** np.arange(1, _MOST_BLUR_BITS + 1)]
        fits = mask.blur in blurs and 0 <= mask.gate_shift <= _MOST_BLUR_BITS
        if isinstance(self, ir.IntNode) and not fits:
            yield "its mask rounds off no whole number of bits"


def same_rows(source: Tensor, output: Tensor) -> ir.Reach | None:
    """For `rows_needed`, of an input that may be repeated along the rows."""
    return ir.Reach() if source.shape[0] == output.shape[0] else None


def pixel_start(shape: Sequence[int], row: Value, column: Value) -> Value:
    """The number of a pixel in a tensor that is repeated along its axes of length 1."""
    return (row if shape[0] > 1 else 0) * shape[1] + (column if shape[1] > 1 else 0)


class KernelMask:
    """A mask as a portable kernel reads it. Put `constants` among the kernel's.

    A causal or a banded mask opens one run of each pixel's channels, so only the runs' ends are
    stored. Any other takes a byte a place.
    """

    def __init__(self, mask: Mask, request: KernelRequest) -> None:
        self._mask, self._request = mask, request
        is_open, places = mask.depth == 0, np.arange(mask.depth.shape[2])
        first = is_open.argmax(axis=2, keepdims=True)
        end = first + is_open.sum(axis=2, keepdims=True)
        runs = np.where((places >= first) & (places < end), 0, mask.depth.max())
        self._has_runs = len(places) > 2 and np.array_equal(runs, mask.depth)
        arrays = {"first": first, "end": end} if self._has_runs else {"depth": mask.depth}
        self._values = [tir.ChannelValues(f"mask_{k}", x.ravel()) for k, x in arrays.items()]
        self.constants = {k: x for values in self._values for k, x in values.constants.items()}

    def depths(self, operands: Operands, row: Value, column: Value) -> Callable[[Value], Value]:
        """The depth of each channel of a pixel."""
        mask, constants = self._mask, operands.constants
        pixel, width = pixel_start(mask.depth.shape, row, column), mask.depth.shape[2]
        ends = [tir.let(x.name, x(constants, pixel)) for x in self._values if self._has_runs]

        def depth_of(channel: Value) -> Value:
            if ends:
                is_open = tir.all_of(channel >= ends[0], channel < ends[1])
                depth = tir.select(is_open, 0, int(mask.depth.max()))
            else:
                depth = self._values[0](constants, pixel * width + (channel if width > 1 else 0))
            if not mask.gate_depth:
                return depth
            shape = self._request.inputs[-1].shape
            place = pixel_start(shape, row, column) * shape[2] + (channel if shape[2] > 1 else 0)
            gate = rounded_off(
                load(operands.inputs[len(self._request.inputs) - 1], place, 1), mask.gate_shift
            )
            return tir.clamp(gate, 0, MOST_LEVELS) * mask.gate_depth + depth

        return depth_of

    def keys(self, operands: Operands, row: Value, column: Value) -> Callable[[Value], Value]:
        """The key of each channel of a pixel of the first input."""
        shape, depth_of = self._request.inputs[0].shape, self.depths(operands, row, column)
        x = tir.let("x", operands.inputs[0] + pixel_start(shape, row, column) * shape[2])

        def key_of(channel: Value) -> Value:
            code, depth = load(x, channel, 1), tir.let("depth", depth_of(channel))
            if blur := int(self._mask.blur):
                code = tir.select(depth > 0, rounded_off(code, blur.bit_length() - 1) * blur, code)
            return tir.let("key", code - depth * KEY_STRIDE)

        return key_of

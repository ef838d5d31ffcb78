"""The maximum of each window, among the places that a mask leaves open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import pixels
from ..export import OnnxWriter
from ..frontend.builder import GraphBuilder
from ..frontend.layout import compact
from ..frontend.masked import Masked
from ..ir import Array, Graph, Tensor
from ..lowering import fit_accumulator, left_shift
from .masking import KEY_STRIDE, MOST_LEVELS, KernelMask, Mask, MaskedNode, score_of

#: The padding lies deeper than any place.
_PADDING_DEPTH = 256


class _MaskedPooling(MaskedNode, ir.Sliding):
    #: It gives each window's least depth, up to what a gate counts, in place of its maximum.
    gives_depth: bool = False

    def index_count(self, graph: Graph) -> int | None:
        return MOST_LEVELS + 1 if self.gives_depth else None


class MaskedMax(_MaskedPooling, ir.Layer):
    """The maximum of each window's places of the least depth."""

    op = "masked_max"

    @staticmethod
    def in_place_of(builder: GraphBuilder, node: ir.Sliding, x: Masked) -> Masked | None:
        """The result of a node that gives each window's maximum. None if it gives anything else."""
        probe = np.random.default_rng(0).normal(size=x.scores.shape)
        greatest = node.window.patches(probe, -np.inf).max(axis=(2, 3))
        if not np.array_equal(node.evaluate(probe), greatest):
            return None
        if (inside := _without_border(x, node.window)) is None:
            return _masked_maximum(builder, x, node.window)
        output = builder.emit(replace(node, window=inside[1]), [builder.place(inside[0], None)])
        return Masked.plain(builder.addresses(output))

    def _candidates(self, x: Array, *gate: Array) -> tuple[Array, Array]:
        """Each window's scores, with -inf for those that cannot win, and its least depth."""
        depths = self.mask.depths(x.shape, *gate)
        scores = self.window.patches(self.mask.blurred(x, depths), -np.inf)
        depths = self.window.patches(depths, _PADDING_DEPTH)
        least = depths.min(axis=(2, 3), keepdims=True)
        return np.where(depths == least, scores, -np.inf), least[:, :, 0, 0]

    def evaluate(self, x: Array, *gate: Array) -> Array:
        scores, least = self._candidates(x, *gate)
        return np.minimum(least, MOST_LEVELS) * 1.0 if self.gives_depth else scores.max(axis=(2, 3))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        if self.gives_depth:
            return []
        (x, *gate), (scores, least) = inputs, self._candidates(*inputs)
        winners = scores == scores.max(axis=(2, 3), keepdims=True)
        share = gradient * self.mask.passes_gradient(least) / winners.sum(axis=(2, 3))
        part = self.window.overlap_add(x.shape, winners * share[:, :, None, None])
        return [part, *map(np.zeros_like, gate)]

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [] if self.gives_depth or self.mask.blur else [0]

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        x = self.mask.joined(builder, *operands)
        result = None if x is None else _masked_maximum(builder, x, self.window)
        if result is None or not self.gives_depth:
            return result
        return None if result.gate is None else Masked.plain(result.gate)

    def lower(self, graph: Graph) -> ir.IntLayer:
        start = 0 if self.gives_depth else graph[self.input].grid.exponent
        mask = self.mask.lowered(graph, self)
        pool = IntMaskedMax(mask=mask, window=self.window, gives_depth=self.gives_depth)
        return fit_accumulator(
            graph, self, start, lambda e: replace(pool, lift=left_shift(start, e))
        )


def _masked_maximum(builder: GraphBuilder, x: Masked, window: ir.Window) -> Masked | None:
    """A window that is masked whole stays masked. A gate gives the result one that says so."""
    penalty = window.patches(x.penalty, -np.inf).max(axis=(2, 3))
    if (found := Mask.of(builder, x)) is None:
        return None
    mask, inputs = found[0], [builder.place(x.scores, None), *found[1]]
    # Only a window that is masked whole reads blurred scores, and its result keeps the blur.
    pool = MaskedMax(mask=replace(mask, blur=0.0), window=window)
    result = Masked(builder.addresses(builder.emit(pool, inputs)), penalty, blur=x.blur)
    if x.gate is None:
        return result
    gate = builder.addresses(builder.emit(replace(pool, gives_depth=True), inputs))
    hidden = replace(result, gate=gate, level=-x.weakest, spent=not penalty.any())
    return replace(hidden, penalty=np.zeros_like(penalty))


def _without_border(x: Masked, window: ir.Window) -> tuple[Array, ir.Window] | None:
    """If all that a mask hides is a border: the scores inside it, and a window padded by it."""
    is_open = compact(x.penalty == 0)
    if x.gate is not None or np.any(x.levels > 0) or is_open.shape[2] > 1:
        return None
    is_open = np.broadcast_to(is_open, (*x.scores.shape[:2], 1))
    if not window.patches(is_open, False).any(axis=(2, 3)).all():
        return None
    rows, columns = (np.flatnonzero(is_open.any(axis=(other, 2))) for other in (1, 0))
    inside = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    height, width, _ = is_open.shape
    border = rows[0], columns[0], height - 1 - rows[-1], width - 1 - columns[-1]
    top, left, bottom, right = (int(a + b) for a, b in zip(window.pads, border, strict=True))
    wider = replace(window, pads=(top, left, bottom, right))
    return (x.scores[inside], wider) if is_open[inside].all() else None


class IntMaskedMax(_MaskedPooling, ir.IntLayer):
    """The code, or the depth, in each window's greatest key is shifted left by `lift`."""

    op = "int_masked_max"
    lift: int = 0

    def evaluate(self, x: Array, *gate: Array) -> Array:
        keys = self.window.patches(self.mask.keys(x, *gate), -_PADDING_DEPTH * KEY_STRIDE)
        code = score_of(top := keys.max(axis=(2, 3)))
        depth = np.minimum((code - top) // KEY_STRIDE, MOST_LEVELS)
        return ir.shift_left(depth if self.gives_depth else code, self.lift)

    def bound(self, x: Tensor, *_: Tensor) -> Array:
        return ir.shifted_bound(x.grid.magnitude + self.mask.blur, self.lift)

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def export(self, writer: OnnxWriter, x: str, *gate: str) -> tuple[str, float]:
        source, window = writer.graph[self.input], self.window

        def pooled(value: str, fill: float) -> str:
            if any(window.pads):
                value = writer.padded(value, window.pads, np.array([fill]))
            geometry = {"strides": window.strides, "dilations": window.dilations}
            return writer.op("MaxPool", value, kernel_shape=window.size, **geometry)  # type: ignore[arg-type]

        depths, stride = self.mask.export_depths(writer, self, *gate), KEY_STRIDE * source.grid.step
        shape = writer.integers([1, source.channels, *source.shape[:2]])
        everywhere = writer.op("Expand", writer.op("Neg", depths), shape)
        least = writer.op("Neg", pooled(everywhere, -_PADDING_DEPTH))
        if self.gives_depth:
            return writer.op("Min", least, writer.constant(MOST_LEVELS)), 2.0**-self.lift
        top = pooled(
            self.mask.export_keys(writer, self, x, depths, stride), -_PADDING_DEPTH * stride
        )
        return writer.op("Add", top, writer.times(least, stride)), source.grid.step / 2.0**self.lift

    def kernel(self, request: KernelRequest) -> Kernel:
        mask, finish = KernelMask(self.mask, request), tir.Finisher(self.epilogue)
        window, (height, width, channels) = self.window, request.inputs[0].shape

        def position(axis: int, output: tir.Value, tap: tir.Value) -> tir.Value:
            start = output * window.strides[axis] - window.pads[axis]
            return tir.let(("top", "left")[axis], start + tap * window.dilations[axis])

        def body(operands: Operands) -> None:
            for row, column, pixel in pixels(operands, request.output):
                with tir.loop(channels, name="channel") as channel:
                    best = tir.register("best", -_PADDING_DEPTH * KEY_STRIDE)
                    with tir.loop(window.size[0]) as i, tir.loop(window.size[1]) as j:
                        y, x = position(0, row, i), position(1, column, j)
                        with tir.when(tir.all_of(y >= 0, y < height, x >= 0, x < width)):
                            best.value = tir.maximum(best.value, mask.keys(operands, y, x)(channel))
                    value = score_of(best.value)
                    if self.gives_depth:
                        value = tir.minimum((value - best.value) // KEY_STRIDE, MOST_LEVELS)
                    value = tir.Lift("lift", self.lift)({}, value)
                    codes = finish(operands.constants, value, channel)
                    operands.output[pixel * channels + channel] = codes

        return Kernel("masked_max_portable", body, mask.constants | finish.constants)

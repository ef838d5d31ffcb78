"""Depthwise convolutions.

    for each chunk of channels:
        for each output row:           interleave the lines that the ring buffer still lacks
            for each tile:             accumulate in registers, then run the epilogue

Every lane is another channel, and the dot product runs down the taps of one column.
"""

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Register, Value

from ..sizes import bytes_of
from .depthwise_plan import plan_depthwise
from .epilogue import VectorEpilogue
from .isa import Isa
from .products import Weights
from .vectors import code_offset, convert, copy_converted, cover, load, load_parts, part, zip_lanes
from .work import FEWEST_TASKS, piece_start, stepping_back


class DepthwiseNest:
    def __init__(self, isa: Isa, request: KernelRequest) -> None:
        assert isinstance(request.node, ir.IntConv)
        self.x, self.window = request.inputs[0], request.node.window
        self.plan = plan = plan_depthwise(isa, request.node, self.x, request.output)
        offset = code_offset(self.x.grid.dtype, plan.dot.operand)
        correction = plan.bias_correction(self.x.grid.dtype)
        self.epilogue = VectorEpilogue(plan.isa, request, plan.merged * self.x.channels, correction)
        self.left = min(self.window.pads[1], plan.line_columns)
        #: The input columns that some tap reads.
        self.inside = min(self.x.shape[1], plan.line_columns - self.left)
        #: Threads that share out few rows would each interleave many of the same lines.
        self.by_chunks = plan.chunks >= FEWEST_TASKS and plan.shape[0] < 16
        padding = plan.node.pad_value.astype(np.int32)
        line_padding = np.repeat(padding + offset, plan.dot.group)
        self.weights = Weights(plan.packed_weights(), plan.node.weight_bits, plan.isa.width)
        self.constants = {
            **self.weights.constants,
            "padding": padding.astype(self.x.grid.dtype),
            "line_padding": line_padding.astype(plan.dot.operand),
        }
        self.sums_stride = plan.merged * self.x.channels + plan.lanes
        if plan.read_lines is not None:
            sums = plan.skipped_sums(padding + offset).astype(np.int32)
            self.constants["read_lines"] = plan.read_lines.astype(np.int32).ravel()
            self.constants["skipped"] = sums[:, np.arange(self.sums_stride) % len(padding)].ravel()

    def kernel(self) -> Kernel:
        plan, blank = self.plan, self.x.nbytes // self.x.shape[0]
        return Kernel(
            name=f"depthwise_{plan.name}",
            body=self.body,
            constants=self.constants | self.epilogue.constants,
            scratch=self.weights.scratch + plan.ring_bytes + blank + 2 * plan.isa.width,
            overread=2 * plan.isa.width,
            tasks=self.x.channels // plan.chunk if self.by_chunks else None,
        )

    def body(self, operands: Operands) -> None:
        plan, channels = self.plan, self.x.channels
        rows, chunks = (operands.begin, operands.end), (0, plan.chunks)
        if self.by_chunks:
            rows, chunks = (0, plan.shape[0]), stepping_back(operands, channels, plan.chunk)
        scratch = operands.scratch + self.weights.scratch
        ring = scratch.view(plan.dot.operand, "ring")
        blank = (scratch + plan.ring_bytes).view(self.x.grid.dtype, "blank")
        stride, top = self.window.strides[0], self.window.pads[0]
        bottom = tir.minimum((rows[1] - 1) * stride + self.window.span[0] - top, self.x.shape[0])
        present = tir.maximum(rows[0] * stride - top, 0), tir.let("bottom", bottom)
        with tir.loop(*chunks, name="chunk") as chunk:
            channel = tir.let("channel", piece_start(chunk, plan.chunk, channels))
            self._pad(operands, ring, blank, channel)
            weights, staged = self.weights.block(operands, chunk), tir.register("staged", 0)
            with tir.loop(*rows, name="row") as row:
                first = tir.let("first", tir.divide(row * stride, plan.pitch))
                missing = tir.let("missing", tir.maximum(staged.value, first))
                stop = first + plan.slots
                if plan.read_lines is not None:
                    missing = tir.maximum(missing, plan.real_lines.start)
                    stop = tir.minimum(stop, plan.real_lines.stop)
                with tir.loop(missing, stop) as line:
                    sources = self._sources(operands, blank, line, present)
                    self._interleave(self._slot(ring, line), [s + channel for s in sources])
                staged.value = first + plan.slots
                self._row(operands, ring, row, first, weights, channel)

    def _slot(self, ring: Pointer, line: Value) -> Pointer:
        plan = self.plan
        slot = line - tir.divide(line, plan.slots) * plan.slots
        return tir.let("line", ring + slot * plan.line_size)

    def _pad(self, operands: Operands, ring: Pointer, blank: Pointer, channel: Value) -> None:
        """Fill the ring's margins, and the blank row that stands in for those outside the input."""
        plan, width = self.plan, self.plan.isa.width
        with tir.loop(self.inside, name="column") as column:
            at = column * self.x.channels + channel
            copy_converted(blank + at, operands.constants["padding"] + channel, plan.chunk, width)
        size = plan.chunk * plan.dot.group
        padding = operands.constants["line_padding"] + channel * plan.dot.group
        with tir.loop(plan.slots) as slot, tir.loop(plan.line_columns - self.inside) as margin:
            column = tir.select(margin < self.left, margin, margin + self.inside)
            copy_converted(ring + slot * plan.line_size + column * size, padding, size, width)

    def _sources(
        self, operands: Operands, blank: Pointer, line: Value, present: tuple[Value, Value]
    ) -> list[Pointer]:
        plan, sources, top = self.plan, [], self.window.pads[0]
        for number in range(plan.dot.group):
            row = tir.let("row", line * plan.pitch + number * self.window.dilations[0] - top)
            real = operands.inputs[0] + row * (self.x.shape[1] * self.x.channels)
            sources.append(tir.select(tir.all_of(row >= present[0], row < present[1]), real, blank))
        return sources

    def _interleave(self, line: Pointer, sources: list[Pointer]) -> None:
        plan, group = self.plan, self.plan.dot.group
        runs = self.inside if plan.chunks > 1 else 1
        if not self.inside:
            return
        length = self.inside // runs * plan.chunk
        step = plan.isa.width // bytes_of(self.x.grid.dtype if group == 1 else plan.dot.operand)

        def move(run: Value, at: Value, count: int) -> None:
            rows = [load(source, run * self.x.channels + at, step) for source in sources]
            mixed = tir.let("mixed", zip_lanes([convert(row, line.dtype) for row in rows]))
            line.store(((self.left + run) * plan.chunk + at) * group, part(mixed, 0, count * group))

        with tir.loop(runs, name="column") as run:
            with tir.loop(0, length - length % step, step) as at:
                move(run, at, step)
            if rest := length % step:
                move(run, length - rest, rest)

    def _row(
        self,
        operands: Operands,
        ring: Pointer,
        row: Value,
        first: Value,
        sets: Pointer,
        base: Value,
    ) -> None:
        """Compute a row of the chunk that starts at channel `base`, from the line `first` on."""
        plan, taps = self.plan, self.window.size[1]
        variant = (row * self.window.strides[0]) & 1 if plan.variants > 1 else 0
        size = plan.lines * taps * plan.tap_size
        pixel_size = plan.merged * self.x.channels
        with tir.loop(plan.blocks, name="block") as block:
            within = tir.let("within", piece_start(block, plan.width, plan.channels))
            channel = tir.let("channel", base + within)
            weights = sets + (variant * plan.blocks + block) * size
            lines, skipped = (0, plan.lines), []
            if plan.read_lines is not None:
                bounds, sums = operands.constants["read_lines"], operands.constants["skipped"]
                lines = tir.let("first", bounds[2 * row]), tir.let("stop", bounds[2 * row + 1])
                at = row * self.sums_stride + channel
                skipped = load_parts(sums, at, plan.vectors, plan.isa.lanes, "int32")
            with cover(0, plan.columns, plan.pixels, "column") as column:
                place = tir.let("place", (row * plan.columns + column) * pixel_size + channel)
                places = [place + number * pixel_size for number in range(plan.pixels)]
                start = self.epilogue.start(operands, channel, places, plan.vectors)
                if skipped:
                    start = [[a + b for a, b in zip(own, skipped, strict=True)] for own in start]
                totals = [[tir.register("total", value) for value in own] for own in start]
                with tir.loop(*lines) as line, tir.loop(0, taps, plan.unrolled_taps) as tap:
                    first_column = column * plan.offset(1, 0) + tap * plan.offset(0, 1)
                    at = first_column * plan.chunk + within
                    source = self._slot(ring, first + line * plan.line_step) + at * plan.dot.group
                    own = weights + (line * taps + tap) * plan.tap_size
                    self._multiply(totals, tir.let("source", source), tir.let("weights", own))
                tile = [[total.value for total in own] for own in totals]
                adjacent = plan.width == pixel_size
                self.epilogue.store(operands, tile, channel, places, plan.width, adjacent)

    def _multiply(self, totals: list[list[Register]], source: Pointer, weights: Pointer) -> None:
        """Load each column once, for all the pixels and taps that read it."""
        plan, dot = self.plan, self.plan.dot
        size = plan.isa.lanes * dot.group
        taps = [
            load_parts(weights, tap * plan.tap_size, plan.vectors, size, dot.weight)
            for tap in range(plan.unrolled_taps)
        ]
        readers: dict[int, list[tuple[int, int]]] = {}
        for pixel in range(plan.pixels):
            for tap in range(plan.unrolled_taps):
                readers.setdefault(plan.offset(pixel, tap), []).append((pixel, tap))
        for column in sorted(readers):
            at = column * plan.chunk * dot.group
            codes = load_parts(source, at, plan.vectors, size, dot.operand)
            for pixel, tap in readers[column]:
                for total, x, w in zip(totals[pixel], codes, taps[tap], strict=True):
                    total.value = dot.step(total.value, x, w)

"""The float and the integer move."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ... import ir
from ...backend import Kernel, KernelRequest, tir
from ...backend.tir import Pointer, Value
from ...calibration import Buffer, FloatProgram
from ...calibration.elementwise import channel_rows
from ...export import OnnxWriter
from ...export.moves import OnnxValue, channels_first, exported, exported_places, rearrange
from ...ir import Array, Graph, Tensor
from .kernel import first_row, move_kernel, row_size

#: Past these shifts every 16-bit code saturates, or rounds to zero, just as it does at them.
_LEAST_SHIFT, _MOST_SHIFT = -15, 17


def limited_shift(shift: int) -> int:
    return min(max(shift, _LEAST_SHIFT), _MOST_SHIFT)


def shifted_right(codes: Array, shift: int) -> Array:
    """Halves are rounded up. A negative shift goes left."""
    half = 1 << max(shift, 0) >> 1
    return ir.shift_left(codes.astype(np.int64) + half, -shift) if shift else codes


class Move(ir.Rearrangement):
    """Any rearrangement: concat, slice, transpose, reshape, pad, gather."""

    op = "move"
    copies = True

    @property
    def arity(self) -> int:
        return len(self.inputs)

    def run(self, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
        return [self.rearranged(inputs, outputs[0].shape)]

    def fast_kernel(self, program: FloatProgram, *buffers: Buffer) -> None:
        def copy(x: Buffer | Array, reads: Array, writes: Array, *run: int) -> None:
            starts = reads.astype(np.int32), writes.astype(np.int32)
            program.call(_copy_runs, x, y, *starts, len(reads), *run)

        y = buffers[-1]
        if sum(piece.size for piece in self.pieces) < y.size:
            fill = np.tile(channel_rows(y, [self.fill], [0]), y.shape[1])
            copy(fill, np.zeros(y.shape[0]), np.arange(0, y.size, fill.size), fill.size, 1, 1)
        for piece in (piece.simplified() for piece in self.pieces if piece.size):
            axes = (piece.extents, piece.source_strides, piece.strides)
            extents, reads, writes = (part[:-1] for part in axes)
            starts = replace(piece, extents=extents, source_strides=reads, strides=writes).indices()
            copy(buffers[piece.source], *starts, *(part[-1] for part in axes))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        parts, flat = [np.zeros(x.shape, np.float32) for x in inputs], gradient.ravel()
        for piece in self.pieces:
            read, written = piece.indices()
            np.add.at(parts[piece.source].ravel(), read, flat[written])
        return parts

    def lower(self, graph: Graph) -> ir.IntNode:
        output, fill = graph[self.output], None
        if self.has_gaps(output):
            fill = output.grid.encode(np.zeros(output.channels) if self.fill is None else self.fill)
        shifts = (output.grid.exponent - graph[name].grid.exponent for name in self.inputs)
        return IntMove(pieces=self.pieces, shifts=tuple(map(limited_shift, shifts)), fill=fill)


def _copy_runs(x: Pointer, y: Pointer, reads: Pointer, writes: Pointer, *sizes: Value) -> None:
    """Copy a run of floats from each of `reads` to the same entry of `writes`."""
    runs, length, read_step, write_step = sizes
    with tir.loop(runs) as run, tir.loop(length) as i:
        y[writes[run] + i * write_step] = x[reads[run] + i * read_step]


class IntMove(ir.Rearrangement, ir.IntNode):
    """A rearrangement. Each input is shifted right, half up, and clamped to the output's type.

    Its `fill` holds codes, and is None only if the pieces cover the output.
    """

    op = "int_move"
    #: One for each input. A negative one goes left.
    shifts: tuple[int, ...]

    @property
    def arity(self) -> int:
        return len(self.shifts)

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        if self.fill is None and sum(p.size for p in self.pieces) != graph[self.output].size:
            yield "its pieces do not cover the output, and it has no fill"
        if not all(_LEAST_SHIFT <= shift <= _MOST_SHIFT for shift in self.shifts):
            yield "a shift is out of range"

    def run(self, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
        aligned, grid = list(map(shifted_right, inputs, self.shifts)), outputs[0].grid
        return [np.clip(self.rearranged(aligned, outputs[0].shape), grid.lowest, grid.highest)]

    def kernel(self, request: KernelRequest) -> Kernel:
        return move_kernel(self, request)

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach | None:
        pieces = [piece for piece in self.pieces if piece.source == number]
        splits = [split for piece in pieces if (split := first_row(piece, output))]
        steps = {step for _, step in splits}
        if len(splits) < len(pieces) or len(steps) != 1:
            return None
        stride, rest = divmod(steps.pop(), row_size(source))
        if stride < 1 or rest:
            return None
        rows = np.array([part.ends()[0] for part, _ in splits]) // row_size(source)
        return ir.Reach(stride, int(rows.min()), int(np.ptp(rows)) + 1)

    def view(self, inputs: Sequence[Tensor], output: Tensor) -> tuple[int, int] | None:
        if len(self.pieces) != 1:
            return None
        piece = self.pieces[0].simplified()
        one_run = piece.extents == (output.size,) and piece.source_strides == piece.strides == (1,)
        same_type = inputs[piece.source].grid.dtype == output.grid.dtype
        unchanged = same_type and not self.shifts[piece.source]
        return (piece.source, piece.source_offset) if one_run and unchanged else None

    def export(self, writer: OnnxWriter, *values: str) -> str:
        inputs, output = [writer.graph[name] for name in self.inputs], writer.graph[self.output]
        sources = [
            exported(writer.times(value, output.grid.step / tensor.grid.step / 2.0**shift), tensor)
            for value, tensor, shift in zip(values, inputs, self.shifts, strict=True)
        ]
        # Whatever no piece writes comes from one more source: the fill, by channel.
        which = np.full(output.shape, len(inputs))
        index = np.broadcast_to(np.arange(output.channels), output.shape).copy()
        places = [exported_places(tensor).ravel() for tensor in inputs]
        for piece in self.pieces:
            read, written = piece.indices()
            which.ravel()[written] = piece.source
            index.ravel()[written] = places[piece.source][read]
        if np.any(which == len(inputs)):
            fill = np.zeros(output.channels) if self.fill is None else output.grid.decode(self.fill)
            shape = (1, output.channels, 1, 1)
            sources.append(OnnxValue(writer.constant(fill.reshape(shape)), shape))
        return rearrange(writer, sources, channels_first(which), channels_first(index))

"""Copies the input under a run of windows, with its padding, so microkernels need no edge cases."""

from itertools import groupby, product

from hptq_tvm import ir
from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div, round_up
from .loops import unrolled_loop
from .microkernels import InstructionSet
from .patches import padding_bytes, within

# Neighbouring strips overlap, so their size trades scratch memory against copying columns twice.
_USUAL_BYTES = 1536
_FEWEST_COLUMNS = 4

_RowColumn = tuple[Value, Value]


class Strips:
    """A strip holds what some columns of one output row read: (tap row, column, channel).

    Without padding the input itself serves as the strips, and nothing is copied.
    """

    def __init__(
        self, isa: InstructionSet, x: ir.Tensor, window: ir.Window, pad_value: Array, pixels: int
    ) -> None:
        """All of a row's runs but the last have a multiple of `pixels` columns."""
        self._isa, self._window, self._shape = isa, window, x.shape
        self._pixel_size = x.channels * bytes_of(x.grid.dtype)
        self._output_columns = window.output_size(x.shape)[1]
        self.constants: dict[str, Array] = {}
        #: Bytes from one output pixel's window to the next.
        self.stride = window.strides[1] * self._pixel_size
        if any(window.pads):
            self.constants["padding"] = padding_bytes(x, pad_value, 1, isa.overrun)
            self._columns = self._choose_columns(pixels)
            self._row_size = self._span(self._columns) * self._pixel_size
            self.size = window.size[0] * self._row_size
        else:
            self._columns, self.size = self._output_columns, 0
            self._row_size = window.dilations[0] * x.shape[1] * self._pixel_size

    def _span(self, columns: int) -> int:
        return (columns - 1) * self._window.strides[1] + self._window.span[1]

    def _choose_columns(self, pixels: int) -> int:
        window, total = self._window, self._output_columns
        affordable = _USUAL_BYTES // (window.size[0] * self._pixel_size)
        columns = (affordable - window.span[1]) // window.strides[1] + 1
        # Runs as wide as the padding keep the kinds of run, and so the code, few.
        columns = max(columns, _FEWEST_COLUMNS, *window.pads[1::2])
        if total <= columns + 1:
            return total
        runs = ceil_div(total, columns)
        return round_up(ceil_div(total, runs), pixels)

    @property
    def taps(self) -> tuple[int, ...]:
        """The distance in bytes of each tap from the first."""
        across = self._window.dilations[1] * self._pixel_size
        places = product(*map(range, self._window.size))
        return tuple(row * self._row_size + column * across for row, column in places)

    def runs(self) -> list[range]:
        """Group the runs that share code. A range holds their first columns; its step is a run."""
        firsts = range(0, self._output_columns, self._columns)
        groups = []
        for (columns, _, _), alike in groupby(firsts, self._kind):
            first, *others = alike
            groups.append(range(first, first + (1 + len(others)) * columns, columns))
        return groups

    def _kind(self, first: int) -> tuple[int, int, int]:
        """Count a run's output columns, and its input columns left of the image and inside it."""
        columns = min(self._columns, self._output_columns - first)
        start = first * self._window.strides[1] - self._window.pads[1]
        stop = start + self._span(columns)
        inside = max(0, min(stop, self._shape[1]) - max(start, 0))
        return columns, min(max(-start, 0), stop - start), inside

    def fetch(
        self, x: Pointer, strip: Pointer, padding: Pointer | None, pixel: _RowColumn, group: range
    ) -> Pointer:
        """Return the strip of the run of `group` that starts at this output pixel.

        If there is `padding`, which holds one pixel of it, the strip is first copied to `strip`.
        """
        window = self._window
        top, left = (pixel[axis] * window.strides[axis] - window.pads[axis] for axis in range(2))
        if padding is None:
            return x + (top * self._shape[1] + left) * self._pixel_size
        columns, before, inside = self._kind(group.start)
        size, aligned = self._pixel_size, self._pixel_size % 4 == 0

        def pad_pixel(target: Pointer) -> None:
            self._isa.copy(target, padding, size, aligned)

        def pad(target: Pointer, count: int) -> None:
            unrolled_loop(count, 1, pad_pixel, (target, size))

        with tir.loop(window.size[0], name="tap_row") as tap_row:
            row = tir.let("input_row", top + tap_row * window.dilations[0])
            target = strip + tap_row * self._row_size
            with tir.when(within(row, self._shape[0])):
                pad(target, before)
                source = x + (row * self._shape[1] + left + before) * size
                self._isa.copy(target + before * size, source, inside * size, aligned)
                pad(target + (before + inside) * size, self._span(columns) - before - inside)
            with tir.otherwise():
                pad(target, self._span(columns))
        return strip

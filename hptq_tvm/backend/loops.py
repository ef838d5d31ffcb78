"""The loops and steps that the portable kernels share.

Each is a generator that yields once for every copy of the loop's body that it wants.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Literal

from .. import ir
from . import tir
from .kernel import Kernel, KernelRequest, Operands
from .tir import Pointer, Value
from .tir.tracing import is_c
from .tir.values import vector_type

#: Unrolling a 3x3 window pays. A larger one would only make the code long.
_MOST_UNROLLED_TAPS = 9
_REDUCTIONS: dict[str, tuple[Callable[[Value, Value], Value], int]] = {
    "add": (operator.add, 0),
    "max": (tir.maximum, -ir.INT32_MAX),
    "min": (tir.minimum, ir.INT32_MAX),
}


def vector_lanes(request: KernelRequest) -> int:
    """LLVM maps vectors onto any instruction set; C99 has none of its own."""
    return 16 if request.target.llvm else request.lanes


def pixels(operands: Operands, output: ir.Tensor) -> Iterator[tuple[Value, Value, Value]]:
    """The row, the column and the number of each output pixel of this call."""
    with (
        tir.loop(operands.begin, operands.end, name="row") as row,
        tir.loop(output.shape[1], name="column") as column,
    ):
        yield row, column, tir.let("pixel", row * output.shape[1] + column)


def _runs(count: int, width: int) -> list[tuple[int, int, int]]:
    """The start, stop and step of the whole blocks, and of the rest. C has no odd vectors."""
    whole = count - count % width
    runs = (0, whole, width), (whole, count, 1 if is_c() else count - whole)
    return [run for run in runs if run[0] < run[1]]


def blocks(count: int, width: int, name: str = "channel") -> Iterator[tuple[Value, int]]:
    """The start and the length of each block of `width`, and of what is left over."""
    whole = count - count % width
    if whole:
        with tir.loop(0, whole, width, name=name) as start:
            yield start, width
    if count > whole:
        yield whole, count - whole


def vectors(count: int, lanes: int, name: str = "channel") -> Iterator[tuple[Value, int]]:
    """`blocks`, each of which is a vector that the target has, or a scalar."""
    for start, stop, n in _runs(count, lanes):
        with tir.loop(start, stop, n, name=name) as index:
            yield index, n


def reduction(
    kind: Literal["add", "max", "min"],
    count: int,
    lanes: int,
    term: Callable[[Value, int], Value],
    dtype: str = "int32",
) -> Value:
    """The sum, maximum or minimum of `count` values. `term(i, n)` gives `n` of them from `i` on."""
    (combine, neutral), parts = _REDUCTIONS[kind], []
    for start, stop, n in _runs(count, lanes):
        # Helium reduces a vector into a scalar as fast as into a vector.
        own = dtype if is_c() else vector_type(dtype, n)
        total = tir.register("total", tir.const(neutral, own))
        with tir.loop(start, stop, n) as i:
            if is_c() and n > 1:
                name = "vaddlvaq" if dtype == "int64" else f"v{kind}v{'a' * (kind == 'add')}q"
                total.value = tir.call(dtype, f"{name}_s32", total.value, term(i, n))
            else:
                total.value = combine(total.value, tir.cast(term(i, n), own))
        across = f"llvm.vector.reduce.{'s' * (kind != 'add')}{kind}"
        parts.append(total.value if own == dtype else tir.intrinsic(dtype, across, total.value))
    return tir.let(kind, reduce(combine, parts))


def counted(count: int, name: str, unrolled: bool) -> Iterator[Value]:
    if unrolled:
        yield from range(count)
        return
    with tir.loop(count, name=name) as index:
        yield index


def load(source: Pointer, index: Value, lanes: int) -> Value:
    """Codes as int32."""
    return source.widened(index, lanes)


def store(destination: Pointer, index: Value, value: Value) -> None:
    destination.store_narrowed(index, value)


class Patch:
    """The input pixels under a window, for one output pixel."""

    def __init__(self, window: ir.Window, source: ir.Tensor, row: Value, column: Value) -> None:
        self._window, self._shape = window, source.shape
        self._corner = (
            tir.let("top", row * window.strides[0] - window.pads[0]),
            tir.let("left", column * window.strides[1] - window.pads[1]),
        )

    def offset(self, tap_row: Value, tap_column: Value) -> Value:
        """Of a tap's first channel in the input."""
        row, column = self._position(tap_row, tap_column)
        return (row * self._shape[1] + column) * self._shape[2]

    def has(self, tap_row: Value, tap_column: Value) -> Value:
        """Whether a tap is in the input, and not in the padding."""
        position = self._position(tap_row, tap_column)
        return self._between(position, position)

    @property
    def is_inside(self) -> Value:
        rows, columns = self._window.size
        return self._between(self._corner, self._position(rows - 1, columns - 1))

    def cases(self) -> Iterator[bool]:
        """Yields True for the code of a patch that is all inside, and False for any other."""
        inside = self.is_inside
        if isinstance(inside, bool):
            yield inside
            return
        with tir.when(inside):
            yield True
        with tir.otherwise():
            yield False

    def _position(self, *tap: Value) -> tuple[Value, ...]:
        return tuple(self._corner[i] + tap[i] * self._window.dilations[i] for i in range(2))

    def _between(self, first: tuple[Value, ...], last: tuple[Value, ...]) -> Value:
        pads = self._window.pads
        before = [first[i] >= 0 for i in range(2) if pads[i] > 0]
        after = [last[i] < self._shape[i] for i in range(2) if pads[i + 2] > 0]
        return tir.all_of(*before, *after)


def taps(window: ir.Window, unrolled: bool) -> Iterator[tuple[Value, Value]]:
    unrolled = unrolled and window.taps <= _MOST_UNROLLED_TAPS
    for row in counted(window.size[0], "tap_row", unrolled):
        for column in counted(window.size[1], "tap_column", unrolled):
            yield row, column


def elementwise_kernel(
    name: str,
    node: ir.IntLayer,
    request: KernelRequest,
    shifts: Sequence[int],
    combine: Callable[..., Value],
) -> Kernel:
    """The kernel of a layer that shifts its inputs left, and combines them element by element."""
    finish = tir.Finisher(node.epilogue)
    shapes = [tensor.shape for tensor in (*request.inputs, request.output)]
    channels_alike = finish.constants.keys() <= {"table"}
    if channels_alike and all(shape[1:] in (shapes[-1][1:], (1, 1)) for shape in shapes):
        shapes = [(rows, 1, columns * channels) for rows, columns, channels in shapes]
    _, columns, channels = shapes[-1]
    # Helium gathers a table's entries, where LLVM would take a vector apart to read them.
    width = request.lanes if node.epilogue.table else vector_lanes(request)

    def body(operands: Operands) -> None:
        with (
            tir.loop(operands.begin, operands.end, name="row") as row,
            tir.loop(columns, name="column") as column,
        ):
            for channel, lanes in vectors(channels, width):
                values = []
                for source, shape, shift in zip(operands.inputs, shapes, shifts, strict=False):
                    index = _index(shape, (row, column, channel))
                    x = load(source, index, lanes if shape[2] > 1 else 1)
                    values.append(tir.Lift("lift", shift)({}, x))
                codes = finish(operands.constants, combine(*values), channel)
                store(operands.output, _index(shapes[-1], (row, column, channel)), codes)

    return Kernel(name, body, finish.constants, lag=0)


def _index(shape: ir.Shape, position: Sequence[Value]) -> Value:
    row, column, channel = (i if n > 1 else 0 for i, n in zip(position, shape, strict=True))
    return (row * shape[1] + column) * shape[2] + channel

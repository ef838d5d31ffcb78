"""From a tile of accumulators to codes in memory.

Four registers of accumulators narrow into one of bytes. Narrowing saturates, so most layers need
no clamp, and the others clamp a quarter as many registers.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Value
from hptq_tvm.ir import Array

from .isa import Accumulators, Isa
from .tables import DirectTable, plan_table
from .vectors import load, load_parts, on_stack, part, type_of

#: No tile has more vectors of channels, so the constants are padded by this many.
MOST_VECTORS = 8


class VectorEpilogue:
    """The bias, residual and epilogue of a layer.

    A tile's lanes are consecutive channels, from any channel on. Past the last channel they go on
    with the first, up to `period`: there a tile holds several pixels side by side.
    """

    def __init__(
        self, isa: Isa, request: KernelRequest, period: int = 0, bias: Array | int = 0
    ) -> None:
        node = request.node
        assert isinstance(node, ir.IntLayer)
        self._isa, self._dtype, self._source = isa, request.output.grid.dtype, node.epilogue
        self._length = max(period, request.output.channels) + MOST_VECTORS * isa.lanes
        self._uniform: dict[str, int] = {}
        self.constants: dict[str, Array] = {}
        self._add("bias", node.epilogue.bias + np.asarray(bias, np.int64))
        self._add_shift("shift", -node.epilogue.shift)
        self._has_residual = isinstance(node, ir.IntConv) and node.residual_lift is not None
        if isinstance(node, ir.IntConv) and node.residual_lift is not None:
            self._add_shift("residual", node.residual_lift)
        if leak := node.epilogue.leak:
            for name in ("slope", "floor", "offset"):
                self._add(name, getattr(leak, name))
        #: The type in which values are clamped: that of the output, or of the table's indices.
        self._clamped, self._table = self._dtype, None
        if table := node.epilogue.table:
            self._clamped = "int32" if table.fraction_bits or len(table.values) > 2**15 else "int16"
            self._table = plan_table(isa, table, self._clamped)
            self.constants |= self._table.constants
        self._add("low", node.epilogue.low, self._clamped)
        self._add("high", node.epilogue.high, self._clamped)

    def _add(self, name: str, values: Array, dtype: str = "int32") -> None:
        values = values.astype(dtype)
        if values.min() == values.max():
            self._uniform[name] = int(values[0])
        else:
            self.constants[name] = np.resize(values, self._length)

    def _add_shift(self, name: str, left: Array) -> None:
        self._add(f"{name}_left", np.maximum(left, 0))
        self._add(f"{name}_right", np.maximum(-left, 0))

    def keeps(self, dtype: str, left: int) -> bool:
        """Whether codes of this type come out unchanged, if the accumulator is `code << left`."""
        source, limits = self._source, np.iinfo(dtype)
        return bool(
            dtype == self._dtype
            and not (source.leak or source.table)
            and left >= 0
            and np.all((source.shift == left) & (source.bias >> left == 0))
            and np.all((source.low == limits.min) & (source.high == limits.max))
        )

    def _fetch(self, operands: Operands, name: str, channel: Value, count: int) -> list[Value]:
        lanes = self._isa.lanes
        if name in self._uniform:
            return [tir.const(self._uniform[name], type_of("int32", lanes))] * count
        return [load(operands.constants[name], channel + v * lanes, lanes) for v in range(count)]

    def start(
        self, operands: Operands, channel: Value, places: Sequence[Value], count: int
    ) -> Accumulators:
        """Start `count` accumulators at each place in the output, with the bias and residual."""
        bias = self._fetch(operands, "bias", channel, count)
        if not self._has_residual:
            return [list(bias) for _ in places]
        left = self._fetch(operands, "residual_left", channel, count)
        right = self._fetch(operands, "residual_right", channel, count)
        residual, lanes = operands.inputs[1], self._isa.lanes
        rows = (load_parts(residual, at, count, lanes, "int32") for at in places)
        return [[bias[v] + (row[v] << left[v] >> right[v]) for v in range(count)] for row in rows]

    def apply(
        self, operands: Operands, values: list[Value], channel: Value, at: Value, width: int
    ) -> None:
        """Add the bias to one row of accumulators, and store it."""
        (bias,) = self.start(operands, channel, [at], len(values))
        row = [value + own for value, own in zip(values, bias, strict=True)]
        self.store(operands, [row], channel, [at], width)

    def store(
        self,
        operands: Operands,
        tile: Accumulators,
        channel: Value,
        places: Sequence[Value],
        width: int,
        adjacent: bool = False,
    ) -> None:
        """Store `width` codes of each pixel, whose accumulators hold the bias.

        `adjacent` says that each place follows on the codes of the one before it.
        """
        count, lanes = len(tile[0]), self._isa.lanes
        if isinstance(self._table, DirectTable) and self._table.writes == self._dtype:
            indices = on_stack(self._clamped_values(operands, tile, channel))
            starts = tir.array("places", "int32", len(places))
            for pixel, place in enumerate(places):
                starts[pixel] = place
            with tir.loop(len(places), name="pixel") as pixel:
                own = tir.let("indices", indices + pixel * (count * lanes))
                output = tir.let("codes", operands.output + starts[pixel])
                self._table.write(operands.constants, own, output, width)
            return
        cells = [(pixel, v) for pixel in range(len(tile)) for v in range(count)]
        joined = adjacent and width == count * lanes
        narrowed = self._codes(operands, tile, channel)
        for group, codes in zip(_in_fours(cells), narrowed, strict=True):
            codes, done = tir.let("codes", codes), 0
            for _, same in groupby(group, lambda cell: 0 if joined else cell[0]):
                (pixel, v), *rest = same
                length = (1 + len(rest)) * lanes
                valid = length if joined else min(length, width - v * lanes)
                operands.output.store(places[pixel] + v * lanes, part(codes, done, valid))
                done += length

    def _codes(self, operands: Operands, tile: Accumulators, channel: Value) -> list[Value]:
        """Return one vector of codes for each four accumulators."""
        values = self._clamped_values(operands, tile, channel)
        if self._table is None:
            return values
        results = self._table(operands.constants, values)
        if self._clamped != "int32":
            return results
        results = [tir.cast(own, "int32") for own in results]
        return [self._narrow(four, self._dtype) for four in _in_fours(results)]

    def _clamped_values(
        self, operands: Operands, tile: Accumulators, channel: Value
    ) -> list[Value]:
        """The codes, or a table's indices. Any but int32 ones have four accumulators a vector."""
        count = len(tile[0])
        names = ["shift_left", "shift_right"]
        names += ["slope", "floor", "offset"] if self._source.leak else []
        names += ["low", "high"] if self._clamped == "int32" else []
        fetched = {name: self._fetch(operands, name, channel, count) for name in names}
        by_vector = [{name: own[v] for name, own in fetched.items()} for v in range(count)]
        values = [self._scale(row[v], by_vector[v]) for row in tile for v in range(count)]
        if self._clamped == "int32":
            return values
        narrowed = [self._narrow(four, self._clamped) for four in _in_fours(values)]
        return self._clamp(operands, narrowed, channel, count)

    def _scale(self, value: Value, own: dict[str, Value]) -> Value:
        """Apply the parts that need 32 bits: the shift, any PReLU, and a clamp of wide indices."""
        if self._uniform.get("shift_left") != 0:
            limit = tir.const(ir.INT32_MAX, tir.dtype_of(value)) >> own["shift_left"]
            value = tir.clamp(value, -limit, limit) << own["shift_left"]
        value = value >> own["shift_right"]
        if leak := self._source.leak:
            value = tir.let("value", value)
            negative = (tir.clamp(value, own["floor"], 0) * own["slope"]) >> leak.slope_bits
            value = (tir.clamp(value, 0, 1 << 30) + negative + own["offset"]) >> leak.shift
        return tir.clamp(value, own["low"], own["high"]) if "low" in own else value

    def _narrow(self, values: list[Value], dtype: str) -> Value:
        values = [tir.let("value", value) for value in values]
        return self._isa.narrow(values + values[-1:] * (4 - len(values)), dtype)

    def _clamp(
        self, operands: Operands, codes: list[Value], channel: Value, count: int
    ) -> list[Value]:
        """Clamp the narrowed codes, on each side where saturation has not already done so."""
        limits, width = np.iinfo(self._clamped), 4 * self._isa.lanes
        sides = ("low", tir.maximum, limits.min), ("high", tir.minimum, limits.max)
        for name, clamp, limit in sides:
            if name in self.constants:
                own = load(operands.constants[name], channel, count * self._isa.lanes)
                lanes = np.arange(len(codes) * width).reshape(-1, width) % tir.lanes_of(own)
                bounds = [tir.shuffle([own] * 4, order) for order in lanes]
                codes = list(map(clamp, codes, bounds))
            elif self._uniform[name] != limit:
                codes = [clamp(vector, self._uniform[name]) for vector in codes]
        return codes


def _in_fours(items: list[Value]) -> list[list[Value]]:
    return [items[first : first + 4] for first in range(0, len(items), 4)]

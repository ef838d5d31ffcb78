"""The epilogue of any integer layer, for one channel or for a vector of consecutive channels."""

from collections.abc import Mapping

import numpy as np

from ...ir import INT32_MAX, Array, Epilogue, Table
from .memory import Pointer, let
from .tracing import is_c
from .values import Value, cast, clamp, lanes_of, minimum, shuffle, vector

Constants = Mapping[str, Pointer]


def narrowest(values: Array) -> Array:
    """The integers in the smallest type that holds them."""
    for dtype in (np.int8, np.uint8, np.int16, np.uint16):
        if np.iinfo(dtype).min <= values.min() and values.max() <= np.iinfo(dtype).max:
            return values.astype(dtype)
    return values.astype(np.int32)


class ChannelValues:
    """One integer a channel: a literal if they are all equal, or else a narrow constant array.

    Put `constants` among the kernel's. The array is padded to a multiple of `lanes`.
    """

    def __init__(self, name: str, values: Array, lanes: int = 1) -> None:
        self.name = name
        self.uniform = int(values.flat[0]) if values.min() == values.max() else None
        self.constants: dict[str, Array] = {}
        if self.uniform is None:
            self.constants[name] = np.pad(narrowest(values), (0, -len(values) % lanes), "edge")

    def __call__(self, constants: Constants, channel: Value, lanes: int = 1) -> Value:
        """The value of a channel, or of `lanes` channels from it on, as int32."""
        if self.uniform is not None:
            return self.uniform
        return constants[self.name].widened(channel, lanes)


class Lift:
    """A shift by channel: to the left, or to the right where it is negative."""

    def __init__(self, name: str, lifts: Array | int, lanes: int = 1) -> None:
        lifts = np.atleast_1d(lifts)
        self._left = ChannelValues(f"{name}_left", np.maximum(lifts, 0), lanes)
        self._right = ChannelValues(f"{name}_right", np.maximum(-lifts, 0), lanes)
        self.constants = self._left.constants | self._right.constants

    def __call__(self, constants: Constants, value: Value, channel: Value = 0) -> Value:
        """The value, of any type, as a lifted int32."""
        value, lanes = cast(value, "int32"), lanes_of(value)
        if self._left.uniform != 0:
            value = value << self._left(constants, channel, lanes)
        if self._right.uniform != 0:
            value = value >> self._right(constants, channel, lanes)
        return value


class Finisher:
    """Turns int32 accumulators into output codes, still as int32, just as the reference does.

    Put `constants` among the kernel's. Their names start with `prefix`, and their arrays are
    padded to a multiple of `lanes`. With `bias=False` the accumulators already hold the bias.
    """

    def __init__(
        self, epilogue: Epilogue, lanes: int = 1, *, bias: bool = True, prefix: str = ""
    ) -> None:
        self._epilogue, self._table = epilogue, f"{prefix}table"
        arrays = {
            "bias": epilogue.bias if bias else np.zeros(1, np.int32),
            "shift": np.maximum(epilogue.shift, 0),
            "left": np.maximum(-epilogue.shift, 0),
            "low": epilogue.low,
            "high": epilogue.high,
        }
        if leak := epilogue.leak:
            arrays |= {"slope": leak.slope, "floor": leak.floor, "offset": leak.offset}
        self._values = {key: ChannelValues(prefix + key, a, lanes) for key, a in arrays.items()}
        self.constants = {k: a for v in self._values.values() for k, a in v.constants.items()}
        if epilogue.table:
            self.constants[self._table] = narrowest(epilogue.table.values)

    def fetch(self, constants: Constants, channel: Value, lanes: int = 1) -> dict[str, Value]:
        """Load the channels' parameters once, for `apply` to use on many pixels."""
        return {key: let(key, of(constants, channel, lanes)) for key, of in self._values.items()}

    def __call__(self, constants: Constants, accumulator: Value, channel: Value) -> Value:
        fetched = self.fetch(constants, channel, lanes_of(accumulator))
        return self.apply(constants, accumulator, fetched)

    def apply(self, constants: Constants, value: Value, fetched: Mapping[str, Value]) -> Value:
        if self._values["bias"].uniform != 0:
            value = value + fetched["bias"]
        if self._values["left"].uniform != 0:
            limit = let("limit", INT32_MAX >> fetched["left"])
            value = clamp(value, -limit, limit) << fetched["left"]
        if self._values["shift"].uniform != 0:
            value = value >> fetched["shift"]
        if leak := self._epilogue.leak:
            value = let("value", value)
            negative = (clamp(value, fetched["floor"], 0) * fetched["slope"]) >> leak.slope_bits
            value = (clamp(value, 0, 1 << 30) + negative + fetched["offset"]) >> leak.shift
        value = clamp(value, fetched["low"], fetched["high"])
        table = self._epilogue.table
        return look_up(table, constants[self._table], value) if table else value


def look_up(table: Table, values: Pointer, index: Value) -> Value:
    """The table's function of an int32 index, where `values` points to the table's values."""
    bits = table.fraction_bits
    if not bits:
        return _gather(values, index) >> table.shift
    index = let("index", index)
    index = let("place", table.place(index, minimum)) if table.octaves else index
    entry = let("entry", index >> bits)
    below = let("below", _gather(values, entry))
    rise = _gather(values + 1, entry) - below
    return (below + ((rise * (index & ((1 << bits) - 1))) >> bits)) >> table.shift


def _gather(values: Pointer, index: Value) -> Value:
    lanes = lanes_of(index)
    if lanes == 1:
        return cast(values[index], "int32")
    index = let("indices", index)
    if is_c():
        return values.gathered(index)
    return vector([values[shuffle([index], [lane])] for lane in range(lanes)])

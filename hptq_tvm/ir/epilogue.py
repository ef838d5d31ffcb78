"""How a 32-bit accumulator becomes an output code, to the bit."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from .activation import Activation
from .record import Array, Record
from .tensor import Quantizer

INT32_MAX = 2**31 - 1
#: The longest shift whose power of two is a positive int32.
MAX_SHIFT = 30
#: A table with octaves has 2**5 segments in each. A logarithm's chords then err by 1.2e-4.
OCTAVE_BITS = 5


def shift_left(x: Array, bits: Array | int) -> Array:
    """`x << bits` in int64. Where `bits` is negative it shifts right, and rounds down."""
    return (x.astype(np.int64) << np.maximum(bits, 0)) >> np.maximum(np.negative(bits), 0)


def shifted_bound(magnitude: float, bits: Array | int) -> Array:
    """The greatest magnitude that `shift_left` makes of values up to this one."""
    return np.ceil(magnitude * np.exp2(np.asarray(bits, np.float64)))


class Table(Record):
    """A function of a non-negative index, interpolated if it has `fraction_bits`.

    With `i = index >> fraction_bits` and `f` the bits that fall off, the result is
    `(values[i] + ((values[i + 1] - values[i]) * f >> fraction_bits)) >> shift`.
    In an epilogue, a table without fraction bits has no shift, and has the output's type.
    """

    values: Array
    fraction_bits: int = 0
    shift: int = 0
    #: For a function that is steep at its start, such as a logarithm: see `place`.
    octaves: int = 0

    @property
    def curve_bits(self) -> int:
        """With `octaves`, the bits of an index above these say which of several curves it reads."""
        return OCTAVE_BITS + self.fraction_bits + self.octaves + 1

    def place(self, index: Any, minimum: Callable[[Any, Any], Any] = np.minimum) -> Any:
        """The index that is looked up. With `octaves`, segments double in length that many times.

        The first 64 are the shortest, and each octave after them has 32. So it works as a float
        does, but with shifts and minima alone, and serves numpy and kernels alike.
        """
        if not self.octaves:
            return index
        octave = 1 << (OCTAVE_BITS + self.fraction_bits)
        within = index & ((1 << self.curve_bits) - 1)
        lines = [(within >> k) + k * octave for k in range(1, self.octaves + 1)]
        length = (self.octaves + 2) * octave + (1 << self.fraction_bits)
        return (index >> self.curve_bits) * length + reduce(minimum, lines, within)

    def __call__(self, index: Array) -> Array:
        values, bits, index = self.values.astype(np.int64), self.fraction_bits, self.place(index)
        result = values[index >> bits]
        if bits:
            rise = values[(index >> bits) + 1] - result
            result += (rise * (index & ((1 << bits) - 1))) >> bits
        return result >> self.shift

    def problems(self, last_index: int) -> Iterator[str]:
        """What can go wrong for an index from 0 to `last_index`."""
        if not 0 <= self.octaves <= 30 - OCTAVE_BITS - self.fraction_bits - 1:
            yield "its table has more octaves than an index has bits"
            return
        if self.octaves and not self.fraction_bits:
            yield "its table has octaves, but is not interpolated"
        last_index = int(self.place(np.int64(last_index)))
        if (last_index >> self.fraction_bits) + bool(self.fraction_bits) >= len(self.values):
            yield "it can read past its table"
        rise = np.abs(np.diff(self.values.astype(np.int64))).max(initial=0)
        if rise << self.fraction_bits > INT32_MAX:
            yield "its interpolation can pass 32 bits"


class Tabulated(Record):
    """What an epilogue's table stands for. Kernels ignore it; an export spells it out.

    In each channel, index `i` holds the `activation` of `(i - origin) * 2**exponent`.
    """

    activation: Activation
    exponent: Array
    origin: Array


class Leak(Record):
    """PReLU on a value `v` that still has `shift` bits more than the output.

    `v = (clamp(v, 0, 2**30) + (clamp(v, floor, 0) * slope >> slope_bits) + offset) >> shift`.
    The slope is a weight. The arrays are int32, with one value a channel.
    """

    slope: Array
    floor: Array
    offset: Array
    slope_bits: int
    shift: int


class Epilogue(Record):
    """`table[clamp(leak((accumulator + bias) >> shift), low, high)]`.

    The arrays are int32, with one value a channel. The bias holds the rounding term. A negative
    shift goes left and saturates. At most one of `leak` and `table` is there. Channels that read
    different parts of a table differ in `bias`, `low` and `high`.
    """

    bias: Array
    shift: Array
    low: Array
    high: Array
    leak: Leak | None = None
    table: Table | None = None
    tabulated: Tabulated | None = None

    def __call__(self, accumulator: Array) -> Array:
        """The output codes. It computes in int64, so that nothing can wrap."""
        value = accumulator.astype(np.int64) + self.bias
        if self.shift.min() < 0:
            limit = np.int64(INT32_MAX) >> np.maximum(-self.shift, 0)
            value = shift_left(np.clip(value, -limit, limit), -self.shift)
        else:
            value >>= self.shift
        if leak := self.leak:
            negative = (np.clip(value, leak.floor, 0) * leak.slope) >> leak.slope_bits
            # The cap keeps the sum within 32 bits, far above any value that survives the clamp.
            value = (np.clip(value, 0, 1 << 30) + negative + leak.offset) >> leak.shift
        value = np.clip(value, self.low, self.high, out=value)
        return self.table(value) if self.table else value

    def problems(self, grid: Quantizer) -> Iterator[str]:
        """What can leave its range on the way to codes of this grid."""
        low, high = int(self.low.min()), int(self.high.max())
        if np.any(self.low > self.high):
            yield "its clamp is empty"
        if self.leak and np.abs(self.leak.floor.astype(float) * self.leak.slope).max() > INT32_MAX:
            yield "its negative side can pass 32 bits"
        if table := self.table:
            yield from ["its table index is negative"] if low < 0 else table.problems(high)
            low, high = (int(end(table.values)) >> table.shift for end in (np.min, np.max))
        if low < grid.lowest or high > grid.highest:
            yield f"its results do not fit {grid.dtype}"

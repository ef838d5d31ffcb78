"""Kernels that fold one more value of a tensor into its running statistics."""

from __future__ import annotations

from tvm import tirx
from tvm.tirx.script import builder as T

from .kernel import Doubles, Floats, Int, Ints, Longs, Register, chunks, once, store, when

#: A histogram has 2**12 bins on each side of zero.
BIN_BITS = 12
HALF = 1 << BIN_BITS
#: Zeros are counted after the bins, in several counters, so that no increment waits for the last.
ZERO_COUNTERS = 8
#: Exponent fields of float32: the least that a histogram's range has, and that of NaN and infinity.
LEAST_FIELD, NOT_FINITE = 27, 255
_BATCH = 512


def bin_exponent(field: int) -> int:
    """The bins' width is 2 to this power, when no value's exponent field passes `field`."""
    return field - 126 - BIN_BITS


def moments(x: Floats, extremes: Floats, sums: Doubles, size: Int, period: Int) -> None:
    """`extremes` is (minimum, maximum) and `sums` is (x, x**2), each for `period` elements."""
    with chunks(size, period) as (start, length), T.serial(length) as i:
        value = once(x[start + i])
        wide = once(value.astype("float64"))
        store(extremes, i, tirx.min(extremes[i], value))
        store(extremes, period + i, tirx.max(extremes[period + i], value))
        store(sums, i, sums[i] + wide)
        store(sums, period + i, wide * wide + sums[period + i])


def histogram(x: Floats, counts: Longs, fields: Ints, number: Int, size: Int) -> None:
    """`fields[number]` is the largest exponent field so far, which sets the range of the bins."""
    peak = Register(T.int32(0))
    with T.serial(size) as i:
        peak.set(tirx.max(peak.value, tirx.reinterpret("int32", x[i]) & 0x7FFFFFFF))
    field = once(tirx.max(peak.value >> 23, fields[number]))
    with when(field > fields[number]):
        _merge_bins(counts, once(tirx.min(field - fields[number], BIN_BITS)))
        store(fields, number, field)
    with when(field < NOT_FINITE):
        inverse_width = once(tirx.reinterpret("float32", (127 - bin_exponent(field)) << 23))
        bins = T.alloc_buffer((_BATCH,), "int32", scope="local")
        with chunks(size, _BATCH) as (start, length):
            with T.serial(length) as i:
                value = once(x[start + i])
                place = tirx.floor(value * inverse_width).astype("int32") + HALF
                # The product of a tiny negative value can underflow to zero.
                place = tirx.Select(value < 0, tirx.min(place, HALF - 1), place)
                store(bins, i, tirx.Select(value == 0, 2 * HALF + (i & ZERO_COUNTERS - 1), place))
            with T.serial(length) as i:
                store(counts, bins[i], counts[bins[i]] + 1)


def _merge_bins(counts: Longs, doublings: Int) -> None:
    """Counts move towards zero, so going outwards none is moved twice."""
    with T.serial(1, HALF) as i:
        for centre, direction in ((HALF, 1), (HALF - 1, -1)):
            source, target = centre + direction * i, centre + direction * (i >> doublings)
            store(counts, target, counts[target] + counts[source])
            store(counts, source, T.int64(0))

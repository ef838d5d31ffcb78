"""Kernels that fold one more value of a tensor into its running statistics."""

from __future__ import annotations

from ..backend import tir
from ..backend.tir import Pointer, Value
from ..backend.tir.lazy import tirx
from .elementwise import chunks, once

#: A histogram has 2**12 bins on each side of zero.
BIN_BITS = 12
HALF = 1 << BIN_BITS
#: Zeros are counted after the bins, in several counters, so that no increment waits for the last.
ZERO_COUNTERS = 8
#: Exponent fields of float32: the least that a histogram's range has, and that of NaN and infinity.
LEAST_FIELD, NOT_FINITE = 27, 255
#: Bins are found for this many values in a vectorized loop, and then counted one by one.
_BATCH = 512


def bin_exponent(field: int) -> int:
    """The bins' width is 2 to this power, when no value's exponent field passes `field`."""
    return field - 126 - BIN_BITS


def moments(x: Pointer, extremes: Pointer, sums: Pointer, size: Value, period: Value) -> None:
    """`extremes` is (minimum, maximum) and `sums` is (x, x**2), each for `period` elements."""
    with chunks(size, period) as (start, length), tir.loop(length) as i:
        value = once(x[start + i])
        wide = once(value.astype("float64"))
        extremes[i] = tir.minimum(extremes[i], value)
        extremes[period + i] = tir.maximum(extremes[period + i], value)
        sums[i] = sums[i] + wide
        sums[period + i] = wide * wide + sums[period + i]


def histogram(x: Pointer, counts: Pointer, fields: Pointer, number: Value, size: Value) -> None:
    """`fields[number]` is the largest exponent field so far, which sets the range of the bins."""
    peak = tir.register("peak", 0)
    with tir.loop(size) as i:
        peak.value = tir.maximum(peak.value, tir.reinterpret(x[i], "int32") & 0x7FFFFFFF)
    field = once(tir.maximum(peak.value >> 23, fields[number]))
    with tir.when(field > fields[number]):
        _merge_bins(counts, once(tir.minimum(field - fields[number], BIN_BITS)))
        fields[number] = field
    with tir.when(field < NOT_FINITE):
        inverse_width = once(tir.reinterpret((127 - bin_exponent(field)) << 23, "float32"))
        bins = tir.array("bins", "int32", _BATCH)
        with chunks(size, _BATCH) as (start, length):
            with tir.loop(length) as i:
                value = once(x[start + i])
                place = tirx.floor(value * inverse_width).astype("int32") + HALF
                # The product of a tiny negative value can underflow to zero.
                place = tir.select(value < 0, tir.minimum(place, HALF - 1), place)
                bins[i] = tir.select(value == 0, 2 * HALF + (i & ZERO_COUNTERS - 1), place)
            with tir.loop(length) as i:
                counts[bins[i]] = counts[bins[i]] + 1


def _merge_bins(counts: Pointer, doublings: Value) -> None:
    """Counts move towards zero, so going outwards none is moved twice."""
    with tir.loop(1, HALF) as i:
        for centre, direction in ((HALF, 1), (HALF - 1, -1)):
            source, target = centre + direction * i, centre + direction * (i >> doublings)
            counts[target] = counts[target] + counts[source]
            counts[source] = 0

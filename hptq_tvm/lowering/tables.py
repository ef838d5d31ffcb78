"""Tabulates elementwise functions.

Channels with the same scale, offset and bounds share a curve, and a layer's curves lie end to end
in one table. A table is read directly where an index four times finer than the output needs few
enough entries; otherwise it is interpolated, on even segments or, near a pole, by octaves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..ir import Activation, Array, Quantizer, Table, Tensor
from ..ir.epilogue import OCTAVE_BITS

#: A direct table has four entries for each of 256 codes, and as many again for its margins.
_MOST_ENTRIES = 2048
#: An interpolated table has int32 knots, so this many take 4 KiB.
_MOST_SEGMENTS = 1024
#: Knots keep these bits below the output's, so that rounding them adds almost no noise.
_EXTRA_BITS = 4
#: A fraction of this many bits, times a rise of `16 + _EXTRA_BITS` bits, fits 32 bits.
_MOST_FRACTION_BITS = 10
#: A curve is probed twice for each entry that its table may have.
_PROBES = 2 * _MOST_ENTRIES + 1
#: Even segments that err by this many codes give way to octaves, if those do this much better.
_POOR_CODES, _LEAST_GAIN = 4, 4
#: The shortest segment is then 2**-18 of the span, and a curve takes 449 knots and 24 index bits.
_OCTAVES, _OCTAVE_FRACTION_BITS = 12, 6
#: The indices of this many such curves fit 30 bits.
_MOST_STEEP_CURVES = 64
_PARTS = ("scale", "offset", "low", "high")


#: The table, then `exponent`, `origin`, `low` and `high`. Channel `c` reads the table at
#: `clamp(x / 2**exponent[c] + origin[c], low[c], high[c])`.
Tables = tuple[Table, Array, Array, Array, Array]


@dataclass(frozen=True)
class _Curve:
    """One activation, in output codes, from `start` to `stop`."""

    activation: Activation
    grid: Quantizer
    start: float
    stop: float

    def __call__(self, x: Array) -> Array:
        codes = np.clip(self.activation(x) / self.grid.step, self.grid.lowest, self.grid.highest)
        defined = ~np.isnan(codes)  # outside its domain, a function keeps its nearest value
        if defined.all() or not defined.any():
            return np.nan_to_num(codes)
        return np.interp(x, x[defined], codes[defined])

    @property
    def probes(self) -> Array:
        return np.linspace(self.start, self.stop, _PROBES)

    def trimmed(self) -> _Curve:
        """Without the ends over which the output no longer changes."""
        curve = self
        for _ in range(3):  # each round may shrink the span by the number of probes
            x = curve.probes
            changes = np.flatnonzero(np.diff(np.floor(curve(x) + 0.5)))
            if not len(changes):
                return curve
            first, last = changes[0], changes[-1] + 1
            # Where the function ends between two probes, its steepest part lies between them too.
            undefined = np.pad(np.isnan(curve.activation(x)), 1)
            curve = replace(
                curve, start=x[first - undefined[first]], stop=x[last + undefined[last + 2]]
            )
        return curve

    def knots(self, exponent: int) -> Array:
        """The numbers of the multiples of `2**exponent` that cover the span."""
        step = 2.0**exponent
        return np.arange(math.floor(self.start / step), math.ceil(self.stop / step) + 1)

    def least_exponent(self, most_knots: int) -> int:
        width = max(self.stop - self.start, abs(self.start) * 2.0**-16, 2.0**-100)
        return math.ceil(math.log2(width / (most_knots - 3)))

    def fine_exponent(self) -> int:
        """The step of the argument that moves the result by about a quarter of a code."""
        x = self.probes
        slope = np.abs(np.diff(self(x))).max() / max(x[1] - x[0], 2.0**-100)
        coarsest = self.least_exponent(4)  # a flat span says nothing of the curve beyond it
        return min(math.floor(math.log2(0.3 / slope)), coarsest) if slope else coarsest

    def segment_exponent(self, seen: _Curve, exacting: bool) -> int:
        """The longest segments whose chords stay near the curve where it was `seen`."""
        tolerance = 0.1 if exacting else 0.2 if self.grid.bits == 8 else 1.0
        least, x = self.least_exponent(_MOST_SEGMENTS), seen.probes
        exact = self(x)
        inside = (exact > self.grid.lowest) & (exact < self.grid.highest)
        for exponent in range(least + 6, least, -1):
            knots = self.knots(exponent) * 2.0**exponent
            if np.abs(np.interp(x, knots, self(knots)) - exact)[inside].max(initial=0) <= tolerance:
                return exponent
        return least


def plan_tables(
    activation: Activation, output: Tensor, finest: int, reach: Array, exacting: bool = False
) -> Tables:
    """No index is finer than `2**finest` unless it interpolates, and none goes past `reach`.

    Chords all err to one side. An `exacting` table keeps that far below the rounding.
    """
    parts = {name: getattr(activation, name) for name in _PARTS}
    parts = {name: values for name, values in parts.items() if values is not None}
    keys = np.stack([np.zeros(output.channels), *parts.values()], axis=1)
    _, leaders, members = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    domain = output.statistics.domain if output.statistics else None
    least, greatest = (-reach, reach) if domain is None else domain.astype(float)
    curves, seen = [], []
    for number, leader in enumerate(leaders):
        own = replace(activation, **{name: values[leader] for name, values in parts.items()})
        start, stop, limit = (
            pick(values[members == number])
            for pick, values in ((min, least), (max, greatest), (max, reach))
        )
        margin = max(stop - start, abs(start) / 4, abs(stop) / 4)  # for inputs unlike the samples
        span = np.clip([start - margin, stop + margin], -limit, limit)
        curves.append(_Curve(own, output.grid, *span).trimmed())
        seen.append(_Curve(own, output.grid, start, stop).trimmed())

    fine = np.array([curve.fine_exponent() for curve in seen])
    affordable = np.array([curve.least_exponent(_MOST_ENTRIES) for curve in curves])
    if np.all(affordable <= np.maximum(fine + 1, finest)):
        return _join(curves, np.maximum(np.maximum(fine, finest), affordable), 0, members)
    segments = np.array(
        [c.segment_exponent(s, exacting) for c, s in zip(curves, seen, strict=True)]
    )
    bits = np.clip((segments - np.maximum(fine, finest)).max(), 1, _MOST_FRACTION_BITS)
    even = _join(curves, segments, int(bits), members)
    if (error := _worst_error(even, seen, leaders)) <= _POOR_CODES:
        return even
    if len(curves) > _MOST_STEEP_CURVES:
        return even
    steep = _by_octaves(curves, seen, members)
    return steep if _worst_error(steep, seen, leaders) < error / _LEAST_GAIN else even


def _worst_error(tables: Tables, seen: list[_Curve], leaders: Array) -> float:
    """In codes, where the curves were seen. Channel `leaders[i]` reads curve `i`."""
    table, *by_channel = tables
    errors = []
    for curve, (exponent, origin, low, high) in zip(
        seen, np.transpose(by_channel)[leaders], strict=True
    ):
        x = curve.start + (curve.stop - curve.start) * np.geomspace(2.0**-16, 1, _PROBES)
        index = np.clip(np.floor(x / 2.0**exponent + origin + 0.5), low, high).astype(np.int64)
        errors.append(np.abs(table(index) - curve(x)).max())
    return float(max(errors))


def _by_octaves(curves: list[_Curve], seen: list[_Curve], members: Array) -> Tables:
    """Tables whose segments grow with the distance from the start, where a pole may lie."""
    shape = Table(
        values=np.zeros(0), fraction_bits=_OCTAVE_FRACTION_BITS, shift=_EXTRA_BITS, octaves=_OCTAVES
    )
    size, octave = 1 << shape.curve_bits, 1 << (OCTAVE_BITS + shape.fraction_bits)
    corners = np.append(0, octave << np.arange(1, _OCTAVES + 2))
    places = np.arange(0, (_OCTAVES + 2) * octave + 1, 1 << shape.fraction_bits)
    knots = np.interp(places, np.append(0, np.arange(2, _OCTAVES + 3) * octave), corners)
    codes, rows = [], []
    for number, (curve, own) in enumerate(zip(curves, seen, strict=True)):
        # An argument that was never negative is a sum of squares or the like, and stays so.
        start = max(curve.start, 0.0) if own.start >= 0 else curve.start
        exponent = replace(curve, start=start).least_exponent(size)
        first, base = math.floor(start / 2.0**exponent), number * size
        codes.append(curve((first + knots) * 2.0**exponent))
        rows.append((exponent, base - first, base, base + size - 1))
    exponent, origin, low, high = np.array(rows, np.float64)[members].T
    table = replace(shape, values=_knots(np.concatenate(codes)))
    return table, exponent.astype(np.int64), origin, low, high


def _knots(codes: Array) -> Array:
    return np.floor((codes + 0.5) * 2**_EXTRA_BITS).astype(np.int32)


def _join(curves: list[_Curve], exponents: Array, fraction_bits: int, members: Array) -> Tables:
    knots = [curve.knots(e) for curve, e in zip(curves, exponents, strict=True)]
    codes = np.concatenate(
        [curve(k * 2.0**e) for curve, k, e in zip(curves, knots, exponents, strict=True)]
    )
    if fraction_bits:
        # The last knot is there twice, since interpolation reads the knot after its own.
        values = _knots(np.append(codes, codes[-1]))
        table = Table(values=values, fraction_bits=fraction_bits, shift=_EXTRA_BITS)
    else:
        table = Table(values=np.floor(codes + 0.5).astype(curves[0].grid.dtype))
    lengths = np.array([len(k) for k in knots])
    base, first = np.cumsum(lengths) - lengths, np.array([k[0] for k in knots])
    origin, low, high = (
        a[members] * 2.0**fraction_bits for a in (base - first, base, base + lengths - 1)
    )
    return table, exponents[members] - fraction_bits, origin, low, high

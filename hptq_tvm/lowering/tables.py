"""Tabulates elementwise functions.

Channels with the same scale, offset and bounds share a curve, and a layer's curves lie end to end
in one table. A table is read directly where an index four times finer than the output needs few
enough entries; otherwise it is interpolated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..ir import Activation, Array, Quantizer, Table, Tensor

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
            curve = replace(curve, start=x[changes[0]], stop=x[changes[-1] + 1])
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

    def segment_exponent(self, seen: _Curve) -> int:
        """The longest segments whose chords stay near the curve where it was `seen`."""
        tolerance = 0.2 if self.grid.bits == 8 else 1.0
        least, x = self.least_exponent(_MOST_SEGMENTS), seen.probes
        exact = self(x)
        inside = (exact > self.grid.lowest) & (exact < self.grid.highest)
        for exponent in range(least + 6, least, -1):
            knots = self.knots(exponent) * 2.0**exponent
            if np.abs(np.interp(x, knots, self(knots)) - exact)[inside].max(initial=0) <= tolerance:
                return exponent
        return least


def plan_tables(activation: Activation, output: Tensor, finest: int, reach: Array) -> Tables:
    """No index is finer than `2**finest` unless it interpolates, and none goes past `reach`."""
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
    segments = np.array([c.segment_exponent(s) for c, s in zip(curves, seen, strict=True)])
    bits = np.clip((segments - np.maximum(fine, finest)).max(), 1, _MOST_FRACTION_BITS)
    return _join(curves, segments, int(bits), members)


def _join(curves: list[_Curve], exponents: Array, fraction_bits: int, members: Array) -> Tables:
    knots = [curve.knots(e) for curve, e in zip(curves, exponents, strict=True)]
    codes = np.concatenate(
        [curve(k * 2.0**e) for curve, k, e in zip(curves, knots, exponents, strict=True)]
    )
    if fraction_bits:
        # The last knot is there twice, since interpolation reads the knot after its own.
        values = np.floor((np.append(codes, codes[-1]) + 0.5) * 2**_EXTRA_BITS).astype(np.int32)
        table = Table(values=values, fraction_bits=fraction_bits, shift=_EXTRA_BITS)
    else:
        table = Table(values=np.floor(codes + 0.5).astype(curves[0].grid.dtype))
    lengths = np.array([len(k) for k in knots])
    base, first = np.cumsum(lengths) - lengths, np.array([k[0] for k in knots])
    origin, low, high = (
        a[members] * 2.0**fraction_bits for a in (base - first, base, base + lengths - 1)
    )
    return table, exponents[members] - fraction_bits, origin, low, high

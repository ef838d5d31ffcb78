"""Recognizes values that were 8-bit codes before they were scaled and shifted."""

from __future__ import annotations

import numpy as np

from hptq_tvm.ir import Array

_TOP = 255
_TOLERANCE = 0.07  # of a step: float16 moves a normalized pixel by up to 1/16
#: With fewer distinct values than this, evenly spaced ones may be chance, unless they repeat.
_CONVINCING = 24


def find_lattice(levels: Array, count: int) -> tuple[float, float] | None:
    """The step and origin that make codes 0..255 of the sorted `levels` of `count` values."""
    if not 2 <= len(levels) <= _TOP + 1 or not np.isfinite(levels).all():
        return None
    if len(levels) < _CONVINCING and count < 8 * len(levels):
        return None
    low, high = float(levels[0]), float(levels[-1])
    positions = np.outer(np.arange(1, _TOP + 1), (levels.astype(np.float64) - low) / (high - low))
    fits = np.abs(positions - np.round(positions)).max(axis=1) < _TOLERANCE
    if not fits.any():
        return None
    # Other samples may fall between sparse levels, so divide the step as finely as there is room.
    intervals = int(fits.argmax()) + 1
    intervals *= _TOP // intervals
    step = (high - low) / intervals
    return step, low - step * _lowest_code(-low / step, _TOP - intervals)


def _lowest_code(zero: float, spare: int) -> int:
    """Where the lowest level lies, if the value 0 is `zero` steps above it and codes are spare."""
    for usual in (0, 127.5, 128):  # unsigned data, pixels in -1..1, signed data
        code = round(usual - zero)
        if abs(usual - zero - code) < _TOLERANCE and 0 <= code <= spare:
            return code
    return spare // 2

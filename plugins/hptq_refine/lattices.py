"""Finds the codes in weights that a file had rounded already."""

import numpy as np

from hptq_tvm.ir import Array

#: Of a step. Float32 leaves a code of 127 within 1e-5 for each product that it has been through.
_TOLERANCE = 1e-3
#: Every step is tried on this many weights of a channel, and the coarsest that fits on them all.
_TRIED = 24
_TOP = 128


def weight_steps(weight: Array, powers_of_two: bool = False) -> Array:
    """For each output channel, the coarsest step at which its weights are 8-bit codes, or 0."""
    rows = weight.reshape(len(weight), -1).astype(np.float64)
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    steps = np.where(peaks > 0, peaks, np.nan) / np.arange(1, _TOP + 1)
    steps = np.exp2(np.ceil(np.log2(steps) - _TOLERANCE)) if powers_of_two else steps
    # The greatest weights tell the most, where many are zero.
    some = np.take_along_axis(rows, np.argsort(-np.abs(rows), axis=1)[:, :_TRIED], axis=1)
    possible = np.asarray(are_codes(some[:, None] / steps[..., None]).all(axis=2))
    found = np.zeros(len(rows))
    while (open_rows := np.flatnonzero(possible.any(axis=1))).size:
        choice = possible[open_rows].argmax(axis=1)
        fits = np.all(are_codes(rows[open_rows] / steps[open_rows, choice, None]), axis=1)
        found[open_rows[fits]] = steps[open_rows, choice][fits]
        possible[open_rows, choice] = possible[open_rows[fits]] = False
    return found


def are_codes(values: Array) -> Array:
    nearest = np.rint(values)
    return (np.abs(values - nearest) < _TOLERANCE) & (nearest >= -_TOP) & (nearest < _TOP)

"""Lowers softmax and its logarithm."""

from __future__ import annotations

import math

import numpy as np

from ..ir import MAX_SHIFT, Array, Graph, IntLayer, IntSoftmax, Quantizer, Softmax, Table
from .accumulator import fit, wiring

_ONE = 2**19  # the exponential of zero
_PROBABILITY_EXPONENT = -24
_LOGARITHM_EXPONENT = -16
_SEGMENT_EXPONENT = -4  # chords of exp then err by under 2**-11 of its value
_MOST_FRACTION_BITS = 14  # the first segment falls by less than 2**15
_LOGARITHM_FRACTION_BITS = 9  # 32 segments an octave


def lower_softmax(graph: Graph, softmax: Softmax) -> IntLayer:
    x = graph[softmax.input]
    exponential, reach = _exponential(x.grid)
    octaves = x.channels.bit_length()

    def build(exponent: Array) -> tuple[IntLayer, float]:
        node = IntSoftmax(
            **wiring(softmax),
            exponential=exponential,
            reach=reach,
            sum_shift=max(octaves - 12, 0),
            logarithm=_logarithm(octaves, int(exponent)) if softmax.log else None,
            lift=max(x.grid.exponent - int(exponent), -MAX_SHIFT) if softmax.log else 0,
        )
        return node, 0.0

    exponent = _LOGARITHM_EXPONENT if softmax.log else _PROBABILITY_EXPONENT
    return fit(graph, softmax, exponent, build, refine=False)


def _exponential(grid: Quantizer) -> tuple[Table, int]:
    """`exp(-distance)`, and the distance at which it has fallen to nothing."""
    reach = min(2**grid.bits - 1, math.ceil(math.log(2 * _ONE) / grid.step))
    bits = min(max(_SEGMENT_EXPONENT - grid.exponent, 0), _MOST_FRACTION_BITS)
    distances = np.arange((reach >> bits) + 1 + bool(bits)) * 2.0**bits * grid.step
    values = np.round(_ONE * np.exp(-distances)).astype(np.int32)
    return Table(values=values, fraction_bits=bits), reach


def _logarithm(octaves: int, exponent: int) -> Table:
    """The logarithm of a total, indexed by its octave and then by its 14-bit fraction."""
    segments = 2 ** (14 - _LOGARITHM_FRACTION_BITS)
    octave, segment = np.divmod(np.arange(octaves * segments + 1), segments)
    logarithms = octave * math.log(2) + np.log1p(segment / segments)
    values = np.round(logarithms / 2.0**exponent).astype(np.int32)
    return Table(values=values, fraction_bits=_LOGARITHM_FRACTION_BITS)

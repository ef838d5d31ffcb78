"""Winograd's F(m x m, 3 x 3) in exact integers.

A *patch* is m x m output pixels, and reads (m + 2) x (m + 2) input pixels `d`. With the taps `g`,

    scale * y = A' [(G g G') * (B' d B)] A

The matrices are scaled to whole numbers. Both factors of the products fit 16 bits, for any codes
and weights of 8 bits. The sums are exact modulo 2**32, and an odd factor of `scale` has an inverse
there. So `y` is exact if it fits the bits that the scale's factors of two leave.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

#: Multiplies a line of values by a matrix. They are vectors of TIR, or numbers.
Line = Callable[[Sequence[Any]], list[Any]]


@dataclass(frozen=True)
class Scheme:
    side: int
    #: B', G and A'.
    input_line: Line
    weight_line: Line
    output_line: Line
    scale: int

    @property
    def span(self) -> int:
        return self.side + 2

    @property
    def points(self) -> int:
        """The products of a patch, for one input channel and one output channel."""
        return self.span**2

    @property
    def shift(self) -> int:
        return (self.scale & -self.scale).bit_length() - 1

    @property
    def inverse(self) -> int:
        return pow(self.scale >> self.shift, -1, 2**32)


def transform(line: Line, square: Sequence[Any]) -> list[Any]:
    """Apply `line` along the rows of a square, then down its columns. Squares are flat lists."""
    side = math.isqrt(len(square))
    across = [line(square[start : start + side]) for start in range(0, len(square), side)]
    down = [line(column) for column in zip(*across, strict=True)]
    return [value for row in zip(*down, strict=True) for value in row]


def _times(count: int, value: Any) -> Any:
    """By doubling, which needs no constant of the value's type. LLVM makes shifts of it."""
    if count == 1:
        return value
    half = _times(count // 2, value)
    return half + half + value if count % 2 else half + half


def _inputs_of_four(d: Sequence[Any]) -> list[Any]:
    a, b = d[4] - _times(4, d[2]), d[3] - _times(4, d[1])
    c, e = d[4] - d[2], d[3] - d[1]
    first, last = _times(4, d[0] - d[2]) + c, d[5] - d[3] - _times(4, e)
    return [first, a + b, a - b, c + _times(2, e), c - _times(2, e), last]


def _weights_of_four(g: Sequence[Any]) -> list[Any]:
    ends, middle, a, b = g[0] + g[2], g[1], g[0] + _times(4, g[2]), _times(2, g[1])
    return [g[0], ends + middle, ends - middle, a + b, a - b, g[2]]


def _outputs_of_four(m: Sequence[Any]) -> list[Any]:
    a, b, c, d = _times(4, m[1] + m[2]), _times(4, m[1] - m[2]), m[3] + m[4], m[3] - m[4]
    last = _times(8, d + _times(3, m[5])) - b
    return [_times(6, m[0]) + c - a, _times(2, d) - b, _times(4, c) - a, last]


SCHEMES = (
    Scheme(
        side=2,
        input_line=lambda d: [d[0] - d[2], d[1] + d[2], d[2] - d[1], d[1] - d[3]],
        weight_line=lambda g: [g[0], g[0] + g[2] + g[1], g[0] + g[2] - g[1], g[2]],
        output_line=lambda m: [m[0] + m[0] + m[1] + m[2], m[1] - m[2] - m[3] - m[3]],
        scale=4,
    ),
    Scheme(4, _inputs_of_four, _weights_of_four, _outputs_of_four, scale=24 * 24),
)

"""A tensor that holds a mask, taken apart into its scores and the huge values that hide some."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ..ir import Array, operator
from .builder import GraphBuilder, View
from .channelwise import affine
from .layout import compact

#: A mask is at least this many times the scores. No grid reaches further past their range.
MARGIN = 16
#: Infinity's stand-in. It is past float32, and float64 can still subtract it from itself.
INFINITE = 1e100
#: Penalties that differ by less than this share are one level, and the rest belongs to the scores.
_SAME_LEVEL = 2.0**-7
#: From here on float32 has no fraction, so what a penalty has beside its level is rounding.
_WHOLE = 2.0**24


@dataclass(frozen=True, eq=False)
class Masked:
    """`scores + penalty + level * gate`. The arrays have the tensor's shape.

    `scores` and `gate` are addresses. A gate holds small whole numbers that come with each sample.
    """

    scores: Array
    penalty: Array
    gate: Array | None = None
    level: float = 0.0
    #: The step to which float32 has rounded the scores that lie under the mask.
    blur: float = 0.0
    #: A maximum has applied the gate, so a reader that takes no mask may read the scores.
    spent: bool = False

    @classmethod
    def plain(cls, addresses: Array) -> Masked:
        return cls(addresses, np.broadcast_to(0.0, addresses.shape))

    @classmethod
    def of(cls, scores: Array, penalty: Array) -> Masked:
        """Scores to which float32 has added these penalties."""
        result = cls(scores, np.broadcast_to(penalty, scores.shape))
        return replace(result, blur=blur_at(result.weakest))

    @property
    def levels(self) -> Array:
        """The distinct huge values."""
        values = np.unique(np.append(compact(self.penalty), self.level))
        return values[values != 0]

    @property
    def is_plain(self) -> bool:
        return not len(self.levels)

    @property
    def weakest(self) -> float:
        return float(np.abs(self.levels).min(initial=INFINITE))

    def moved(self, move: Callable[[Array], Array]) -> Masked:
        gate = None if self.gate is None else move(self.gate)
        return replace(self, scores=move(self.scores), penalty=move(self.penalty), gate=gate)

    def times(self, factors: Array | float, scores: Array) -> Masked | None:
        """The product with constants, given that of the scores. A gate needs them of one sign."""
        least, greatest = np.abs(factors).min(), np.abs(factors).max()
        if self.gate is not None and (not least or np.ptp(np.sign(factors))):
            return None
        level = float(self.level * least * np.sign(np.ravel(factors)[0]))
        scaled = replace(self, penalty=self.penalty * factors, blur=float(self.blur * greatest))
        return replace(scaled, scores=scores, level=level)

    def plus(self, builder: GraphBuilder, other: Masked, scores: Array) -> Masked | None:
        """The sum with a value of the same shape, given that of the scores."""
        gated = [x for x in (self, other) if x.gate is not None]
        gate, level = (gated[0].gate, gated[0].level) if gated else (None, 0.0)
        if self.gate is not None and other.gate is not None:
            if self.level * other.level < 0:
                return None
            gates = [builder.gate(compact(x)) for x in (self.gate, other.gate)]
            total = builder.emit(operator("hptq.binary")(kind="add"), gates)
            gate = np.broadcast_to(builder.addresses(total), scores.shape)
            level = min(self.level, other.level, key=abs)
        spent = all(x.spent or x.is_plain for x in (self, other))
        blur = max(self.blur, other.blur)
        return Masked(scores, self.penalty + other.penalty, gate, level, blur, spent)


@runtime_checkable
class TakesMask(Protocol):
    """A float operator that can work on scores and masks apart."""

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        """Emit what `evaluate` makes of the scores. None says that it needs the huge values."""


def blur_at(level: float) -> float:
    """The distance between two float32 numbers of this size."""
    return float(2.0 ** (np.floor(np.log2(abs(level))) - 23))


def split(values: Array, least: float) -> tuple[Array, Array]:
    """Constants as an ordinary part and a penalty, which has the values from `least` on."""
    values = np.clip(values.astype(np.float64), -INFINITE, INFINITE)
    huge = np.abs(values) >= least
    if not huge.any() or np.ptp(np.sign(values[huge])):
        return values, np.zeros(values.shape)
    sizes = np.unique(np.abs(values[huge]))
    groups = np.split(sizes, np.flatnonzero(np.diff(sizes) > _SAME_LEVEL * sizes[:-1]) + 1)
    levels = np.concatenate([np.full(len(group), group[len(group) // 2]) for group in groups])
    penalty = np.zeros(values.shape)
    penalty[huge] = np.sign(values[huge]) * levels[np.searchsorted(sizes, np.abs(values[huge]))]
    return np.where(np.abs(penalty) < _WHOLE, values - penalty, 0), penalty


def constant(builder: GraphBuilder, values: Array | float, shape: tuple[int, ...]) -> Array:
    """The addresses of constants that broadcast to a shape."""
    return np.broadcast_to(builder.constant(compact(np.broadcast_to(values, shape))), shape)


def scaled(builder: GraphBuilder, x: Array, scale: Array | float, bias: Array | float) -> Array:
    """The addresses of `x * scale + bias`, by channel."""
    if (known := builder.values_at(x)) is not None:
        return constant(builder, known * scale + bias, x.shape)
    return affine(builder, View(x), scale, bias).addresses

"""What arithmetic makes of a tensor, its units' means and their mean squares, as formulas.

Exporters spell a norm in many ways. Evaluating their nodes on formulas, and not on numbers, brings
all of these to one form.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...ir import Array

#: The powers of an element, of its unit's mean, and of its unit's mean square.
Monomial = tuple[int, int, int]
ONE, ELEMENT, MEAN, MEAN_SQUARE = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)
#: Coefficients come from float32 constants, such as 1/384.
_ROUNDING = 1e-6


class NoFormula(Exception):
    """The result is no part of a norm."""


@dataclass(frozen=True)
class Spread:
    """A norm's divisor. The fields are those of the operator."""

    centred: bool
    epsilon: float = 0.0
    margin: float = 0.0
    floor: float = 0.0


@dataclass(frozen=True, eq=False)
class Formula:
    """`sum(coefficient * monomial) * spread**power + offset`. Coefficients are by channel."""

    terms: Mapping[Monomial, Any]
    spread: Spread | None = None
    power: float = 0
    offset: Any = 0.0

    @classmethod
    def of(cls, value: Any) -> Formula:
        return value if isinstance(value, Formula) else cls({ONE: np.asarray(value, np.float64)})

    @property
    def is_constant(self) -> bool:
        return self.spread is None and self.terms.keys() <= {ONE}

    @property
    def has_elements(self) -> bool:
        return any(monomial[0] for monomial in self.terms)

    def __getitem__(self, monomial: Monomial) -> Any:
        return self.terms.get(monomial, 0.0)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> Formula:
        if method != "__call__" or function not in _RULES:
            raise NoFormula
        return _RULES[function](*map(Formula.of, operands))

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise NoFormula

    def __add__(self, other: Any) -> Formula:
        return _sum(self, Formula.of(other))

    def __mul__(self, other: Any) -> Formula:
        return _product(self, Formula.of(other))

    def with_coefficients(self, change: Callable[[Any], Any]) -> Formula:
        terms = {monomial: change(value) for monomial, value in self.terms.items()}
        return replace(self, terms=terms, offset=change(self.offset))

    def mean(self) -> Formula:
        """Over each unit."""
        if self.spread:
            raise NoFormula
        means = (
            Formula({(0, m + (x == 1), s + (x == 2)): _uniform(value)})
            for (x, m, s), value in self.terms.items()
        )
        return sum(means, Formula({}))

    def as_norm(self) -> tuple[Spread, Array, Array] | None:
        """The divisor, the gain and the bias, if it is a whole norm."""
        if self.spread is None or self.power != -1 or not self.terms.keys() <= {ELEMENT, MEAN}:
            return None
        gain = self[ELEMENT]
        if not np.any(gain) or not _equal(self[MEAN], -gain * self.spread.centred):
            return None
        return self.spread, np.asarray(gain), np.asarray(self.offset)


def _equal(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=_ROUNDING, atol=0))


def _uniform(values: Any) -> float:
    if np.ptp(values):
        raise NoFormula
    return float(np.ravel(values)[0])


def _sum(a: Formula, b: Formula) -> Formula:
    a, b = (b, a) if a.is_constant else (a, b)
    if a.spread and b.is_constant:
        return replace(a, offset=a.offset + b[ONE])
    if (a.spread, a.power) != (b.spread, b.power):
        raise NoFormula
    keys = (key for key in {*a.terms, *b.terms} if not _equal(a[key], -b[key]))
    return replace(a, terms={key: a[key] + b[key] for key in keys}, offset=a.offset + b.offset)


def _product(a: Formula, b: Formula) -> Formula:
    a, b = (b, a) if a.is_constant else (a, b)
    if b.is_constant:
        return a.with_coefficients(lambda value: value * b[ONE])
    if (a.spread and b.spread) or np.any(a.offset) or np.any(b.offset):
        raise NoFormula
    terms: dict[Monomial, Any] = defaultdict(float)
    for first, second in ((first, second) for first in a.terms for second in b.terms):
        x, m, s = (i + j for i, j in zip(first, second, strict=True))
        if x + m + 2 * s > 2:
            raise NoFormula
        terms[x, m, s] = terms[x, m, s] + a[first] * b[second]
    return Formula(dict(terms), a.spread or b.spread, a.power + b.power)


def _as_spread(a: Formula) -> tuple[float, Spread, float]:
    """A positive factor, a spread and a power, for a statistic that is their product."""
    if a.spread is None:
        factor, shift = _uniform(a[MEAN_SQUARE]), _uniform(a[ONE])
        centred = _equal(a[0, 2, 0], -factor)
        known = {MEAN_SQUARE, ONE, (0, 2 * centred, 0)}
        if factor <= 0 or shift < 0 or not a.terms.keys() <= known:
            raise NoFormula
        return factor, Spread(centred, epsilon=shift / factor), 2
    factor, offset, spread = _uniform(a[ONE]), _uniform(a.offset), a.spread
    if a.terms.keys() != {ONE} or factor <= 0 or offset < 0:
        raise NoFormula
    if offset and (a.power != 1 or spread.floor):
        raise NoFormula
    return factor, replace(spread, margin=spread.margin + offset / factor), a.power


def _raised(a: Formula, b: Formula) -> Formula:
    if not b.is_constant:
        raise NoFormula
    if (exponent := _uniform(b[ONE])) == 2 and a.spread is None:
        return a * a
    factor, spread, power = _as_spread(a)
    return Formula({ONE: factor**exponent}, spread, power * exponent)


def _quotient(a: Formula, b: Formula) -> Formula:
    return a * (1 / b[ONE] if b.is_constant else _raised(b, Formula.of(-1)))


def _greater(a: Formula, b: Formula) -> Formula:
    a, b = (b, a) if a.is_constant else (a, b)
    (factor, spread, power), least = _as_spread(a), _uniform(b[ONE])
    if not b.is_constant or power <= 0:
        raise NoFormula
    if least <= 0:
        return a
    floor = max(spread.floor, (least / factor) ** (1 / power))
    return Formula({ONE: factor}, replace(spread, floor=floor), power)


def _smaller(a: Formula, b: Formula) -> Formula:
    """Only a bound that is not there."""
    if not b.is_constant or np.min(b[ONE]) < np.inf:
        raise NoFormula
    return a


_RULES: dict[np.ufunc, Callable[..., Formula]] = {
    np.add: _sum,
    np.subtract: lambda a, b: a + b * -1,
    np.multiply: _product,
    np.divide: _quotient,
    np.power: _raised,
    np.sqrt: lambda a: _raised(a, Formula.of(0.5)),
    np.maximum: _greater,
    np.minimum: _smaller,
}

"""Expressions in one variable, and the test for those that are piecewise linear."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..ir import PRIMITIVES, Function, Slot
from .limits import Unsupported

#: Exporters write a bound that is not there as infinity, or as the greatest float32.
UNBOUNDED = 1e37
#: What needs no table has two knots at most. A few more may still cancel in a later step.
_MOST_KNOTS = 8


@dataclass(frozen=True)
class Line:
    slope: float
    intercept: float

    def __call__(self, x: float) -> float:
        return self.slope * x + self.intercept


@dataclass(frozen=True)
class Polyline:
    """`lines[i]` holds from `knots[i - 1]` to `knots[i]`."""

    knots: tuple[float, ...]
    lines: tuple[Line, ...]

    def line_at(self, x: float) -> Line:
        return self.lines[int(np.searchsorted(self.knots, x))]

    @property
    def is_continuous(self) -> bool:
        return all(
            math.isclose(left(knot), right(knot), abs_tol=1e-9 * abs(knot * left.slope) + 1e-30)
            or math.isclose(left(knot), right(knot), abs_tol=1e-9 * abs(knot * right.slope))
            for knot, (left, right) in zip(self.knots, pairwise(self.lines), strict=True)
        )


@dataclass(frozen=True, eq=False)
class Expression:
    """One of the dialect's `PRIMITIVES` on expressions and numbers. With none, the variable."""

    primitive: str = ""
    operands: tuple[Expression | float, ...] = ()

    def __add__(self, other: Expression | float) -> Expression:
        return call("add", self, other)

    def __sub__(self, other: Expression | float) -> Expression:
        return call("sub", self, other)

    def __mul__(self, other: Expression | float) -> Expression:
        return call("mul", self, other)

    def __truediv__(self, other: Expression | float) -> Expression:
        return call("div", self, other)

    def clip(self, low: float, high: float) -> Expression:
        return call("min", call("max", self, low), high)

    @cached_property
    def depth(self) -> int:
        return 1 + max((o.depth for o in self.operands if isinstance(o, Expression)), default=0)

    @cached_property
    def polyline(self) -> Polyline | None:
        """The expression as straight lines, if it is that simple."""
        if not self.primitive:
            return Polyline((), (Line(1, 0),))
        operands = [
            o.polyline if isinstance(o, Expression) else Polyline((), (Line(0, o),))
            for o in self.operands
        ]
        known = [operand for operand in operands if operand and len(operand.knots) < _MOST_KNOTS]
        return _combine(self.primitive, known) if len(known) == len(operands) else None

    def function(self) -> Function:
        steps: dict[str, str] = {}
        slots: dict[Expression, str] = {X: "%0"}

        def visit(expression: Expression | float) -> str:
            if not isinstance(expression, Expression):
                return repr(expression)
            if expression not in slots:
                text = " ".join([expression.primitive, *map(visit, expression.operands)])
                slots[expression] = steps.setdefault(text, f"%{len(steps) + 1}")
            return slots[expression]

        visit(self)
        return Function(program="; ".join(steps))


X = Expression()


def expression_of(function: Function) -> Expression:
    values = [X]
    for name, operands in function.steps():
        given = (values[o.index] if isinstance(o, Slot) else o for o in operands)
        values.append(Expression(name, tuple(given)))
    return values[-1]


def call(primitive: str, *operands: Expression | float) -> Expression:
    expressions = [operand for operand in operands if isinstance(operand, Expression)]
    numbers = [float(operand) for operand in operands if not isinstance(operand, Expression)]
    sign = {"min": 1, "max": -1}.get(primitive, 0)
    if sign and numbers and sign * numbers[0] >= UNBOUNDED:
        return expressions[0]
    if primitive == "if_positive":  # A branch may be a mask, which the greatest float32 is too.
        return Expression(primitive, tuple(map(_within_float32, operands)))
    if not all(map(math.isfinite, numbers)) or (primitive == "div" and operands[1] == 0):
        raise Unsupported("its constant makes the result infinite or NaN")
    return Expression(
        primitive, tuple(o if isinstance(o, Expression) else float(o) for o in operands)
    )


def _within_float32(operand: Expression | float) -> Expression | float:
    greatest = float(np.finfo(np.float32).max)
    if isinstance(operand, Expression):
        return operand
    return float(np.clip(operand, -greatest, greatest))


def _combine(primitive: str, operands: list[Polyline]) -> Polyline | None:
    knots, lines = [], list[Line]()
    edges = [-math.inf, *sorted({knot for o in operands for knot in o.knots}), math.inf]
    for start, end in pairwise(edges):
        local = [operand.line_at(_between(start, end)) for operand in operands]
        turn = _turning_point(primitive, local)
        for left, right in pairwise([start, turn, end] if start < turn < end else [start, end]):
            line = _line(primitive, local, _between(left, right))
            if line is None:
                return None
            if not lines or line != lines[-1]:
                knots.append(left)
                lines.append(line)
    return Polyline(tuple(knots[1:]), tuple(lines))


def _between(start: float, end: float) -> float:
    if math.isinf(start):
        return 0.0 if math.isinf(end) else end - abs(end) - 1
    return start + abs(start) + 1 if math.isinf(end) else (start + end) / 2


def _turning_point(primitive: str, lines: list[Line]) -> float:
    """Where a primitive changes from one of its operands to another; NaN if it never does."""
    if primitive not in ("min", "max", "abs", "if_positive"):
        return math.nan
    first, second = lines[0], lines[1] if primitive in ("min", "max") else Line(0, 0)
    rise = first.slope - second.slope
    return (second.intercept - first.intercept) / rise if rise else math.nan


def _line(primitive: str, lines: list[Line], x: float) -> Line | None:
    """What a primitive makes of its operands around `x`, unless that is curved."""
    a, b = lines[0], lines[-1]
    match primitive:
        case "add" | "sub":
            combine = PRIMITIVES[primitive][1]
            return Line(float(combine(a.slope, b.slope)), float(combine(a.intercept, b.intercept)))
        case "mul" if not (a.slope and b.slope):
            return Line(a.slope * b.intercept + b.slope * a.intercept, a.intercept * b.intercept)
        case "div" if b.intercept and not b.slope:
            return Line(a.slope / b.intercept, a.intercept / b.intercept)
        case "min":
            return a if a(x) < b(x) else b
        case "max":
            return a if a(x) > b(x) else b
        case "abs":
            return a if a(x) >= 0 else Line(-a.slope, -a.intercept)
        case "if_positive":
            return lines[1] if a(x) > 0 else lines[2]
    return None

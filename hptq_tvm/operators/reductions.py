"""ONNX's further reductions, and Einsum, written in the operators that have converters."""

import math
from collections.abc import Callable
from functools import partial, reduce
from string import ascii_letters
from typing import Any

import numpy as np

from ..frontend import Composer, Converter, SourceNode, Symbol, Unsupported
from ..frontend.source_node import axis_within

#: From a composer, a tensor and its axes, to the result with those axes kept.
_Reduction = Callable[[Composer, Symbol, list[int]], Symbol]


def _sum(build: Composer, x: Symbol, axes: list[int]) -> Symbol:
    return build.onnx("ReduceSum", x, axes, noop_with_empty_axes=1)


def _greatest(build: Composer, x: Symbol, axes: list[int]) -> Symbol:
    return build.onnx("ReduceMax", x, axes, noop_with_empty_axes=1)


def _log_sum_exp(build: Composer, x: Symbol, axes: list[int]) -> Symbol:
    top = _greatest(build, x, axes)
    return top + build.onnx("Log", _sum(build, build.onnx("Exp", x - top), axes))


def _product(build: Composer, x: Symbol, axes: list[int]) -> Symbol:
    """Each round multiplies one half of an axis by the other."""
    for axis in axes:
        while (length := x.shape[axis]) > 1:
            half, before = length // 2, (slice(None),) * axis
            first, second, odd = (x[(*before, slice(i, i + half))] for i in (0, half, 2 * half))
            x = (
                build.onnx("Concat", first * second, odd, axis=axis)
                if length % 2
                else first * second
            )
    return x


_REDUCTIONS: dict[str, _Reduction] = {
    "ReduceMin": lambda build, x, axes: -_greatest(build, -x, axes),
    "ReduceL1": lambda build, x, axes: _sum(build, build.onnx("Abs", x), axes),
    "ReduceL2": lambda build, x, axes: build.onnx("Sqrt", _sum(build, x * x, axes)),
    "ReduceSumSquare": lambda build, x, axes: _sum(build, x * x, axes),
    "ReduceLogSum": lambda build, x, axes: build.onnx("Log", _sum(build, x, axes)),
    "ReduceLogSumExp": _log_sum_exp,
    "ReduceProd": _product,
}


def _reduced(reduction: _Reduction, node: SourceNode) -> Symbol:
    x = Symbol(node.build, node.view())
    rank, asked = len(x.shape), node.integers(1, "axes")
    every = () if node.attribute("noop_with_empty_axes") else range(rank)
    axes = sorted({axis_within(axis, rank) for axis in asked or every})
    result = reduction(node.build, x, axes)
    kept = [length for axis, length in enumerate(x.shape) if axis not in axes]
    return result if node.attribute("keepdims", 1) else result.reshape(kept)


def _argmin(node: SourceNode) -> Symbol:
    return node.build.onnx("ArgMax", -Symbol(node.build, node.view()), **node.attributes)


def _einsum(node: SourceNode) -> Any:
    terms, result = _subscripts(node.attribute("equation"), [len(x.shape) for x in node.operands])
    factors = list(zip(terms, node.operands, strict=True))

    def multiply(first: tuple[str, Any], number: int) -> tuple[str, Any]:
        return _contracted(
            node.build, first, factors[number], result + "".join(terms[number + 1 :])
        )

    letters, x = _summed(node.build, *reduce(multiply, range(1, len(terms)), factors[0]), result)
    return x.transpose([letters.index(letter) for letter in result])


def _subscripts(equation: str, ranks: list[int]) -> tuple[list[str], str]:
    """A letter for each axis of each operand and of the result, with no ellipsis left."""
    given, arrow, result = equation.replace(" ", "").partition("->")
    terms = given.split(",")
    lengths = [rank - len(term) + 3 for term, rank in zip(terms, ranks, strict=True)]
    longest = max((n for n, term in zip(lengths, terms, strict=True) if "..." in term), default=0)
    spare = "".join(letter for letter in ascii_letters if letter not in equation)[:longest]
    terms = [
        term.replace("...", spare[longest - n :]) for term, n in zip(terms, lengths, strict=True)
    ]
    once = sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1)
    if any(len(set(term)) < len(term) for term in terms):
        raise Unsupported("it takes a diagonal")
    return terms, result.replace("...", spare) if arrow else spare + "".join(once)


def _summed(build: Composer, letters: str, x: Any, needed: str) -> tuple[str, Any]:
    """Sum over the axes that nothing needs."""
    axes = [axis for axis, letter in enumerate(letters) if letter not in needed]
    total = x.sum(tuple(axes)) if isinstance(x, np.ndarray) else _sum(build, x, axes)
    shape = [length for axis, length in enumerate(x.shape) if axis not in axes]
    return "".join(letter for letter in letters if letter in needed), total.reshape(shape)


def _contracted(
    build: Composer, left: tuple[str, Any], right: tuple[str, Any], needed: str
) -> tuple[str, Any]:
    """The product of two factors, as one of matrices, whose columns are the last that is needed."""
    if needed[-1:] not in right[0] and not any(isinstance(x, np.ndarray) for _, x in (left, right)):
        left, right = right, left
    (first, a), (second, b) = (
        _summed(build, *left, needed + right[0]),
        _summed(build, *right, needed + left[0]),
    )
    batch, inner = ([x for x in first if x in second and (x in needed) == kept] for kept in (1, 0))
    rows, columns = [x for x in first if x not in second], [x for x in second if x not in first]

    def matrices(letters: str, x: Any, *groups: list[str]) -> Any:
        order = [letters.index(letter) for group in groups for letter in group]
        lengths = [math.prod(x.shape[letters.index(letter)] for letter in g) for g in groups]
        return x.transpose(order).reshape(lengths)

    apart = [[letter] for letter in batch]
    product = matrices(first, a, *apart, rows, inner) @ matrices(second, b, *apart, inner, columns)
    sides = [a.shape[first.index(x)] for x in rows] + [b.shape[second.index(x)] for x in columns]
    return "".join(batch + rows + columns), product.reshape([*product.shape[:-2], *sides])


_SUMMARY = "`pool` or `binary`, with tables round it. Any constant axes."
CONVERTERS = {
    **{k: Converter(partial(_reduced, v), summary=_SUMMARY) for k, v in _REDUCTIONS.items()},
    "ArgMin": Converter(_argmin, gives_integers=True, summary="`argmax` of the negated input."),
    "Einsum": Converter(_einsum, None, summary="`matmul`, `conv` or `pool`. No diagonals."),
}

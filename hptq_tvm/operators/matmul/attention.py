"""The float and the integer attention. Its scores and weights are never stored as tensors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import ir
from ...backend import Kernel, KernelRequest, Multiplier
from ...backend.tir import Value
from ...export import OnnxWriter
from ...ir import Array, Graph, Shape, Tensor
from ...lowering import fit_accumulator
from ..fixed_point import MANTISSA_BITS, NUMPY, reciprocal, rounded_off
from ..masking import NO_MASK, Mask, MaskedNode
from .attention_kernel import HIDDEN, attention_kernel
from .matrices import Matrices, product, shares_of, staged_magnitude
from .nodes import MOST_DROPPED, drop_problems, keeps_channels, limited

#: The products, the bias and the rounding of a hidden score each stay within this. So all scores
#: lie at least as far above `HIDDEN`.
_MOST_SCORE = 2**28
#: Weights count in steps of 2**-15, and are summed in 31 bits.
_WEIGHT_BITS, MOST_KEYS = 15, 2**15
#: The exponent is in octaves, with 26 fraction bits. A weight is 0 from 17 octaves on.
_OCTAVE_BITS, _OCTAVES = 26, 17
#: `2**-f` is `1 - f * (0.6716 - 0.1716 * f)` within 0.3%, and exactly so at 0 and 1.
_SLOPE, _CURVE = 44014, 11246
#: One step of a score is at least this many octaves, so that `_MOST_SCORE` steps pass the last.
_FINEST = 2.0**-23


class _Attending(MaskedNode):
    """The inputs are the values, the queries, the keys, and the mask's gate if it has one."""

    values: Matrices
    queries: Matrices
    #: With a column for each key.
    keys: Matrices
    #: How many of the results lie side by side in the output's channels.
    heads: int = 1
    mask: Mask = NO_MASK
    #: Added to the scores. It broadcasts to (matrix, query, key), and repeats along the first.
    bias: Array | None = None

    @property
    def arity(self) -> int:
        return super().arity + 2

    @property
    def result(self) -> Matrices:
        return Matrices(rows=self.queries.rows, columns=self.values.columns, heads=self.heads)

    def output_shape(self, v: Shape, q: Shape, k: Shape, *_: Shape) -> Shape:
        count, *others = self.values.count(v), self.queries.count(q), self.keys.count(k)
        fits = (self.queries.columns, self.keys.columns) == (self.keys.rows, self.values.rows)
        if not fits or others != [count, count] or self.heads < 1 or count % self.heads:
            raise ValueError("its matrices cannot be multiplied")
        return count // self.heads, self.queries.rows, self.heads * self.values.columns

    def masked_shape(self, graph: Graph) -> Shape:
        return self.values.count(graph[self.input].shape), self.queries.rows, self.keys.columns

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        if self.keys.columns > MOST_KEYS:
            yield f"it has more than {MOST_KEYS} keys"
        if self.bias is not None:
            (count, *sides), shape = self.masked_shape(graph), self.bias.shape
            fits = len(shape) == 3 and all(
                a in (1, b) for a, b in zip(shape[1:], sides, strict=True)
            )
            if not fits or count % shape[0] or not np.isfinite(self.bias).all():
                yield "its bias is not finite, or does not fit its scores"

    def macs(self, output: Tensor) -> int:
        rows = output.size // self.values.columns
        return rows * self.keys.columns * (self.keys.rows + self.values.columns)

    def _repeated_bias(self, count: int) -> Array:
        if self.bias is None:
            return np.zeros((1, 1, 1), np.int8)
        return (
            self.bias
            if len(self.bias) == 1
            else np.tile(self.bias, (count // len(self.bias), 1, 1))
        )


class Attention(_Attending, ir.Layer):
    """`softmax(scale * queries @ keys + bias) @ values`, among the keys that are not masked."""

    op = "attention"
    averages = True
    scale: float = 1.0

    @classmethod
    def from_pieces(cls, graph: Graph) -> Graph:
        from .pieces import with_attention

        return with_attention(graph)

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        if not 0 < self.scale < math.inf:
            yield "its scale is not a positive number"

    def _weights(self, q: Array, k: Array, *gate: Array) -> Array:
        scores = (self.queries.of(q) * self.scale) @ self.keys.of(k)
        if self.bias is not None:
            scores += self._repeated_bias(len(scores))
        if self.mask.hides_any:
            depths = self.mask.depths(scores.shape, *gate)
            scores = self.mask.blurred(scores, depths).astype(scores.dtype)
            scores[depths > depths.min(axis=2, keepdims=True)] = -np.inf
        scores -= scores.max(axis=2, keepdims=True)
        np.exp(scores, out=scores)
        scores /= scores.sum(axis=2, keepdims=True)
        return scores

    def evaluate(self, v: Array, q: Array, k: Array, *gate: Array) -> Array:
        return self.result.stored(self._weights(q, k, *gate) @ self.values.of(v))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        v, q, k, *gate = inputs
        weights, stack = self._weights(q, k, *gate), self.result.of(gradient)
        scores = stack @ self.values.of(v).mT
        scores = weights * (scores - (weights * scores).sum(axis=2, keepdims=True)) * self.scale
        if self.mask.hides_any:
            scores *= self.mask.passes_gradient(self.mask.depths(scores.shape, *gate))
        return [
            self.values.stored(weights.mT @ stack).reshape(v.shape),
            self.queries.stored(scores @ self.keys.of(k).mT).reshape(q.shape),
            self.keys.stored(self.queries.of(q).mT @ scores).reshape(k.shape),
            *map(np.zeros_like, gate),
        ]

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [0] if keeps_channels(self.values, self.heads, graph[self.input]) else []

    def offset_gains(self, graph: Graph) -> list[float] | None:
        return [1] if self.scaled_inputs(graph) else None

    def lower(self, graph: Graph) -> ir.IntLayer:
        v, q, k = (graph[name] for name in self.inputs[:3])
        dropped, step = self._score_grid(q, k)
        octaves = step * math.log2(math.e)
        shift = max(math.ceil(math.log2(_OCTAVES / octaves)) - 16, 0)
        factor = round(min(octaves * 2**shift, _OCTAVES) * 2**_OCTAVE_BITS)
        blur = round(math.log2(self.mask.blur / step)) if self.mask.blur else 0
        bias, lift = None, 0
        if self.bias is not None:
            lift = max(int(np.abs(self.bias / step).max()).bit_length() - 14, 0)
            bias = np.round(self.bias / (step * 2**lift)).astype(np.int16)
        node = IntAttention(
            values=self.values,
            queries=self.queries,
            keys=self.keys,
            heads=self.heads,
            mask=replace(self.mask.lowered(graph, self), blur=0.0),
            bias=bias,
            bias_lift=lift,
            blur_bits=min(max(blur, 0), 30),
            dropped=(0, *dropped),
            shift=shift,
            factor=factor,
        )
        natural = v.grid.exponent - _WEIGHT_BITS

        def build(exponent: Array) -> ir.IntLayer:
            return replace(node, dropped=(min(int(exponent) - natural, MOST_DROPPED), *dropped))

        return fit_accumulator(graph, self, natural, build, refine=False)

    def _score_grid(self, q: Tensor, k: Tensor) -> tuple[tuple[int, int], float]:
        """The bits that queries and keys drop, and the real value of one step of a score."""
        bits, reach = 0, 0.0 if self.bias is None else float(np.abs(self.bias).max())
        while True:
            dropped, step = limited(shares_of(bits, q, k)), self.scale * q.grid.step * k.grid.step
            step *= 2.0**bits
            fits = max(_most_product(self, (q, k), dropped), 2 * reach / step) <= _MOST_SCORE
            if fits and step >= _FINEST:
                return dropped, step
            bits += 1


def _most_product(node: _Attending, factors: Sequence[Tensor], dropped: Sequence[int]) -> int:
    return node.keys.rows * math.prod(map(staged_magnitude, factors, dropped))


class IntAttention(_Attending, ir.IntLayer):
    """Scores in 32 bits, weights in 15, and one division a query.

    The first three inputs lose their `dropped` low bits. A score is a sum of products plus
    `bias << bias_lift`. Where all of a query's keys are masked, it is rounded to `blur_bits`.
    """

    op = "int_attention"
    dropped: tuple[int, int, int] = (0, 0, 0)
    bias_lift: int = 0
    blur_bits: int = 0
    #: A score's distance below the greatest is `(distance >> shift) * factor / 2**26` octaves.
    shift: int = 0
    factor: int

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        yield from drop_problems(self.dropped)
        products = _most_product(self, [graph[name] for name in self.inputs[1:3]], self.dropped[1:])
        bias = (
            int(np.abs(self._repeated_bias(len(self.bias)), dtype=int).max())
            if self.bias is not None
            else 0
        )
        if not 0 <= min(self.bias_lift, self.blur_bits, self.shift) <= self.blur_bits <= 30:
            yield "a shift is out of range"
        elif max(products, bias << self.bias_lift) > _MOST_SCORE:
            yield "its scores can pass 30 bits"
        elif (
            not 0 < self.factor <= _OCTAVES << _OCTAVE_BITS
            or self._reach << self.shift > _MOST_SCORE
        ):
            yield "its exponent can pass 32 bits, or does not hide a masked key"

    @property
    def _reach(self) -> int:
        return -(-(_OCTAVES << _OCTAVE_BITS) // self.factor)

    def blurred(self, scores: Value) -> Value:
        """A blur that is coarser than any score leaves them all at zero."""
        return (
            rounded_off(scores, self.blur_bits) * (1 << self.blur_bits)
            if self.blur_bits < 29
            else scores * 0
        )

    def exponential(self, ops: Any, distance: Value) -> Value:
        """2**15 for the greatest score. A parabola stands for each octave."""
        octaves = ops.minimum(distance >> self.shift, self._reach) * self.factor
        octaves = ops.let(
            "octaves",
            ops.minimum(octaves, _OCTAVES << _OCTAVE_BITS) if self._reach < 4 else octaves,
        )
        fraction = ops.let("fraction", (octaves >> (_OCTAVE_BITS - 14)) & (2**14 - 1))
        within = 2**16 - ((fraction * (_SLOPE - ((fraction * _CURVE) >> 14))) >> 14)
        return ((within >> (octaves >> _OCTAVE_BITS)) + 1) >> 1

    @staticmethod
    def normalizer(ops: Any, total: Value) -> tuple[Value, Value, Value]:
        """A weight is `(exponential * factor + half) >> shift`, which is below 2**15."""
        shift = ops.let("shift", ops.bit_length(total) - 1)
        factor = reciprocal(ops, total >> (shift - (MANTISSA_BITS - 1)))
        return factor, ops.let("half", 1 << (shift - 1)), shift

    def evaluate(self, *inputs: Array) -> Array:
        v, q, k = map(rounded_off, (x.astype(np.int32) for x in inputs[:3]), self.dropped)
        scores = product(self.queries.of(q), self.keys.of(k))
        scores += self._repeated_bias(len(scores)).astype(np.int64) << self.bias_lift
        if self.mask.hides_any:
            depths = self.mask.depths(scores.shape, *inputs[3:])
            least = depths.min(axis=2, keepdims=True)
            scores = np.where(depths > least, HIDDEN, np.where(least, self.blurred(scores), scores))
        terms = self.exponential(NUMPY, scores.max(axis=2, keepdims=True) - scores)
        factor, half, shift = self.normalizer(NUMPY, terms.sum(axis=2, keepdims=True))
        return self.result.stored(product((terms * factor + half) >> shift, self.values.of(v)))

    def bound(self, v: Tensor, *_: Tensor) -> float:
        """Each weight is rounded up by a half at most, and the total is cut off by 2**-14 of it."""
        weights = 2**_WEIGHT_BITS + 4 + self.keys.columns / 2
        return weights * staged_magnitude(v, self.dropped[0])

    def kernel(self, request: KernelRequest, multiplier: Multiplier | None = None) -> Kernel:
        return attention_kernel(self, request, multiplier or Multiplier())

    def export(self, writer: OnnxWriter, v: str, q: str, k: str, *gate: str) -> tuple[str, float]:
        graph, shape = writer.graph, self.masked_shape(writer.graph)
        exponents = [
            graph[x].grid.exponent + n for x, n in zip(self.inputs, self.dropped, strict=False)
        ]
        step = self.factor * math.log(2) / 2 ** (_OCTAVE_BITS + self.shift)
        scores = writer.op(
            "MatMul", self.queries.exported(writer, q), self.keys.exported(writer, k)
        )
        scores = writer.times(scores, step / 2.0 ** sum(exponents[1:]))
        if self.bias is not None:
            bias = self._repeated_bias(shape[0]) * (step * 2**self.bias_lift)
            scores = writer.op("Add", scores, writer.constant(bias))
        if self.mask.hides_any:
            mask = replace(self.mask, blur=2.0**self.blur_bits * step / graph[self.input].grid.step)
            depths, stride = mask.export_depths(writer, self, *gate), -2 * HIDDEN * step
            least = writer.op("GatherElements", depths, writer.op("ArgMin", depths, axis=1), axis=1)
            scores = mask.export_keys(writer, self, writer.unflat(scores, shape), depths, 0.0)
            scores = writer.op("Sub", scores, writer.times(writer.op("Sub", depths, least), stride))
            scores = writer.flat(scores, *shape)
        weights = writer.op("Softmax", scores, axis=2)
        stack = writer.op("MatMul", weights, self.values.exported(writer, v))
        result = self.result.export_stored(writer, stack, graph[self.output])
        return result, 2.0 ** (exponents[0] - _WEIGHT_BITS)

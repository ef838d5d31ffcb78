"""Attention a few queries at a time, so that its memory is linear in the tokens."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...backend import Kernel, KernelRequest, Multiplier, Operands, tir
from ...backend.loops import load, reduction, store, vector_lanes, vectors
from ...backend.tir import Pointer, Value
from ..masking import KernelMask
from .kernels import RowTiles, StagedProduct

if TYPE_CHECKING:
    from .attention import IntAttention

#: The score of a masked key. Its distance from any other fits 32 bits, and gives a weight of 0.
HIDDEN = -(2**30)


def attention_kernel(node: IntAttention, request: KernelRequest, multiplier: Multiplier) -> Kernel:
    nest = _AttentionNest(node, request, multiplier)
    return Kernel(
        f"attention_{multiplier.name}",
        nest.body,
        nest.constants,
        nest.results.end,
        tasks=node.values.count(request.inputs[0].shape),
        prelude=multiplier.prelude,
    )


class _AttentionNest:
    def __init__(self, node: IntAttention, request: KernelRequest, multiplier: Multiplier) -> None:
        self.node, self.multiplier, self.lanes = node, multiplier, vector_lanes(request)
        self.scores = StagedProduct(request, multiplier, node.keys)
        self.results = StagedProduct(request, multiplier, node.values, self.scores.end)
        self.finish, self.mask = tir.Finisher(node.epilogue), KernelMask(node.mask, request)
        self.constants = self.finish.constants | self.mask.constants
        if node.bias is not None:
            self.constants["score_bias"] = tir.narrowest(node.bias.ravel())

    def body(self, operands: Operands) -> None:
        node, scores, results = self.node, self.scores, self.results
        scores.begin(operands)
        results.begin(operands)
        with tir.loop(operands.begin, operands.end, name="head") as number:
            results.stage_right(operands.inputs[0], number, node.dropped[0])
            scores.stage_right(operands.inputs[2], number, node.dropped[2])
            queries = tir.let("queries", operands.inputs[1] + node.queries.start(number))
            for _ in (tiles := RowTiles(node.queries.rows, self.multiplier.rows)):
                for slot, row in tiles.slots():
                    scores.stage_left(slot, queries, node.queries, row, node.dropped[1])
                scores.multiply()
                for slot, row in tiles.slots():
                    sums = scores.sums_row(slot)
                    self._add_bias(operands, sums, number, row)
                    self._hide(operands, sums, number, row)
                    self._softmax(sums, results.left_row(slot))
                results.multiply()
                for slot, row in tiles.slots():
                    results.write(operands, self.finish, slot, node.result, (number, row))

    def _add_bias(self, operands: Operands, scores: Pointer, number: Value, row: Value) -> None:
        if self.node.bias is None:
            return
        count, rows, keys = self.node.bias.shape
        matrix = number - tir.divide(number, count) * count if count > 1 else 0
        start = (matrix * rows + (row if rows > 1 else 0)) * keys
        bias = tir.let("bias", operands.constants["score_bias"] + start)
        for key, n in vectors(self.node.keys.columns, self.lanes, "key"):
            term = load(bias, key, n) if keys > 1 else load(bias, 0, 1)
            store(scores, key, load(scores, key, n) + term * (1 << self.node.bias_lift))

    def _hide(self, operands: Operands, scores: Pointer, number: Value, row: Value) -> None:
        node = self.node
        if not node.mask.hides_any:
            return
        depth_of, keys = self.mask.depths(operands, number, row), node.keys.columns
        least = 0
        if node.mask.gate_depth or node.mask.depth.min(axis=2).any():
            least = reduction("min", keys, 1, lambda key, _: depth_of(key))
        with tir.when(least > 0), tir.loop(keys, name="key") as key:
            scores[key] = node.blurred(scores[key])
        with tir.loop(keys, name="key") as key:
            scores[key] = tir.select(depth_of(key) > least, HIDDEN, scores[key])

    def _softmax(self, scores: Pointer, weights: Pointer) -> None:
        node, keys = self.node, self.node.keys.columns
        top = reduction("max", keys, self.lanes, lambda key, n: load(scores, key, n))

        def exponential(key: Value, n: int) -> Value:
            term = tir.let("term", node.exponential(tir, top - load(scores, key, n)))
            store(scores, key, term)
            return term

        factor, half, shift = node.normalizer(tir, reduction("add", keys, self.lanes, exponential))
        for key, n in vectors(keys, self.lanes, "key"):
            store(weights, key, (load(scores, key, n) * factor + half) >> shift)

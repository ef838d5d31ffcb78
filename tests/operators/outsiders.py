"""Operators as a plugin would write them, and as plain as the interfaces allow."""

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, tir
from hptq_tvm.frontend import Converter
from hptq_tvm.hookspecs import hookimpl


class LayerNorm(ir.Layer):
    """It states its value, and nothing else."""

    dialect, op = "outsiders", "layer_norm"

    def evaluate(self, x):
        return (x - x.mean(axis=2, keepdims=True)) / np.sqrt(x.var(axis=2, keepdims=True) + 1e-3)


class Best(ir.Node):
    """Two outputs, as TopK with k = 1 has: the index of the greatest channel, and its value."""

    dialect, op = "outsiders", "best"

    def output_shape(self, x):
        return [(*x[:2], 1)] * 2

    def evaluate(self, x):
        return [x.argmax(axis=2, keepdims=True).astype(x.dtype), x.max(axis=2, keepdims=True)]

    def index_count(self, graph):
        return graph[self.input].channels

    def gradient(self, inputs, _of_index, of_value):
        return [of_value * (inputs[0] == inputs[0].max(axis=2, keepdims=True))]

    def lower(self, graph):
        x, y = graph[self.input].grid, graph[self.more_outputs[0]].grid
        return IntBest(shift=x.exponent - y.exponent, low=y.lowest, high=y.highest)


class IntBest(ir.IntNode):
    dialect, op = "outsiders", "int_best"
    shift: int
    low: int
    high: int

    output_shape = Best.output_shape

    def evaluate(self, x):
        value = ir.shift_left(x.max(axis=2, keepdims=True), self.shift)
        return [x.argmax(axis=2, keepdims=True), value.clip(self.low, self.high)]

    def kernel(self, request):
        _, columns, channels = request.inputs[0].shape

        def body(operands):
            with tir.loop(operands.begin * columns, operands.end * columns) as pixel:
                x, best = operands.inputs[0] + pixel * channels, tir.register("best", 0)
                with tir.loop(1, channels) as channel:
                    best.value = tir.select(x[channel] > x[best.value], channel, best.value)
                value = tir.Lift("shift", self.shift)({}, x[best.value])
                operands.output[pixel] = best.value
                operands.more_outputs[0][pixel] = tir.clamp(value, self.low, self.high)

        return Kernel("best", body, lag=0)


class Repeat(ir.Node):
    """A body graph, applied `count` times."""

    dialect, op = "outsiders", "repeat"
    body: ir.Graph
    count: int

    def evaluate(self, x):
        for node in self.body.nodes * self.count:
            (x,) = node.run([x], [self.body[node.output]])
        return x

    def decompose(self, build, x):
        for node in self.body.nodes * self.count:
            x = build.add(node, x)
        return x


def top_one(node):
    index, value = node.build.add(Best(), node.operands[0], axis=node.attribute("axis", -1))
    return value, index


@hookimpl
def hptq_operators():
    return [LayerNorm, Best, IntBest, Repeat]


@hookimpl
def hptq_converters():
    return {"TopK": Converter(top_one)}

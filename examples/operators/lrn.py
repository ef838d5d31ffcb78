"""ONNX's LRN as a plugin, written in operators that hptq has.

    hptq compile model.onnx -c samples.npz -o build -p examples/operators/lrn.py

An operator that decomposes needs no integer form, kernel or gradient of its own: its parts have
those. It runs on every target, and the package needs no plugin.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hptq_tvm.frontend import Composer, Converter, SourceNode, Symbol
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.ir import Array, Graph, Layer, Node


class Lrn(Layer):
    """Divide each channel by a power of the energy in the `size` channels round it."""

    dialect = "lrn"
    op = "lrn"
    size: int
    alpha: float = 1e-4
    beta: float = 0.75
    bias: float = 1.0

    def problems(self, graph: Graph) -> Iterator[str]:
        if self.size < 1:
            yield "its size is not positive"

    def neighbours(self, channels: int) -> Array:
        """A matrix of (input, output) channels, with a one where the input is in the window."""
        distance = np.subtract.outer(np.arange(channels), np.arange(channels))
        return ((distance >= -((self.size - 1) // 2)) & (distance <= self.size // 2)).astype("f4")

    def evaluate(self, x: Array) -> Array:
        energy = (x * x) @ self.neighbours(x.shape[-1])
        return x / (self.bias + self.alpha / self.size * energy) ** self.beta

    def decompose(self, build: Composer, x: Symbol) -> Symbol:
        # The square is one table. The sum is a pointwise convolution, whose table is the power.
        energy = (x * x) @ self.neighbours(x.shape[-1])
        # The maximum changes no value, but keeps the table where the power is defined.
        base = self.bias + self.alpha / self.size * build.onnx("Max", energy, 0.0)
        return x * base**-self.beta


def from_onnx(node: SourceNode) -> Symbol:
    (x,) = node.operands
    return node.build.add(Lrn(**node.attributes), x, axis=1)


@hookimpl
def hptq_operators() -> list[type[Node]]:
    return [Lrn]


@hookimpl
def hptq_converters() -> dict[str, Converter]:
    return {"LRN": Converter(from_onnx, channels_first="always")}

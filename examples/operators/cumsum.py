"""ONNX's CumSum as a plugin, with its own integer form: a bound, a reference and a kernel.

hptq compile model.onnx -c samples.npz -o build -p examples/operators/cumsum.py
hptq run build -i samples.npz -p examples/operators/cumsum.py
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.export import OnnxWriter
from hptq_tvm.frontend import Converter, SourceNode, Symbol
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.ir import (
    Array,
    Graph,
    IntLayer,
    Layer,
    Node,
    Reach,
    Tensor,
    shift_left,
    shifted_bound,
)
from hptq_tvm.lowering import fit_accumulator, left_shift


def running_sum(x: Array, exclusive: bool, reverse: bool) -> Array:
    """Along the channels. An exclusive sum leaves each channel's own value out."""
    total = np.cumsum(x[..., ::-1], axis=-1)[..., ::-1] if reverse else np.cumsum(x, axis=-1)
    return total - x if exclusive else total


class CumSum(Layer):
    """The running sum over the channels.

    It mixes channels, so it claims no trait, and no pass rescales its input or its output.
    """

    dialect = "cumsum"
    op = "cumsum"
    exclusive: bool = False
    reverse: bool = False

    def evaluate(self, x: Array) -> Array:
        return running_sum(x, self.exclusive, self.reverse)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return [running_sum(gradient, self.exclusive, not self.reverse)]

    def lower(self, graph: Graph) -> IntLayer:
        exponent = graph[self.input].grid.exponent

        def build(accumulator: int) -> IntLayer:
            lift = left_shift(exponent, accumulator)
            return IntCumSum(exclusive=self.exclusive, reverse=self.reverse, lift=lift)

        return fit_accumulator(graph, self, exponent, build)


class IntCumSum(IntLayer):
    """The accumulator is the running sum of the codes, each shifted left by `lift`."""

    dialect = "cumsum"
    op = "int_cumsum"
    exclusive: bool = False
    reverse: bool = False
    lift: int = 0

    def evaluate(self, x: Array) -> Array:
        return running_sum(shift_left(x, self.lift), self.exclusive, self.reverse)

    def bound(self, x: Tensor) -> Array:
        return x.channels * shifted_bound(x.grid.magnitude, self.lift)

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> Reach:
        return Reach()  # Each row needs just its own, so the layer can stream.

    def kernel(self, request: KernelRequest) -> Kernel:
        _, columns, channels = request.output.shape
        shift, epilogue = tir.Lift("lift", self.lift), tir.Finisher(self.epilogue)

        def body(operands: Operands) -> None:
            (x,), y, constants = operands.inputs, operands.output, operands.constants
            with tir.loop(operands.begin * columns, operands.end * columns, name="pixel") as pixel:
                total = tir.register("total", 0)
                with tir.loop(channels, name="step") as step:
                    channel = channels - 1 - step if self.reverse else step
                    term = tir.let("term", shift(constants, x[pixel * channels + channel]))
                    total.value += term
                    accumulator = total.value - term if self.exclusive else total.value
                    y[pixel * channels + channel] = epilogue(constants, accumulator, channel)

        return Kernel("cumsum_portable", body, epilogue.constants, lag=0)

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        options = {"exclusive": int(self.exclusive), "reverse": int(self.reverse)}
        total = writer.op("CumSum", x, writer.integers(1), **options)
        return total, writer.graph[self.input].grid.step / 2.0**self.lift


def from_onnx(node: SourceNode) -> Symbol:
    x, axis = node.operands
    options = {name: bool(node.attribute(name)) for name in ("exclusive", "reverse")}
    return node.build.add(CumSum(**options), x, axis=axis.item())


@hookimpl
def hptq_operators() -> list[type[Node]]:
    return [CumSum, IntCumSum]


@hookimpl
def hptq_converters() -> dict[str, Converter]:
    return {"CumSum": Converter(from_onnx)}

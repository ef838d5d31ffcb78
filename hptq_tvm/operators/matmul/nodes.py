"""The float and the integer product of two activations."""

from collections.abc import Iterator, Sequence

from ... import ir
from ...backend import Kernel, KernelRequest, Multiplier
from ...export import OnnxWriter
from ...ir import Array, Graph, Shape, Tensor
from ...lowering import fit_accumulator
from ..fixed_point import rounded_off
from .kernels import matmul_kernel
from .matrices import Matrices, product, shares_of, staged_magnitude

#: Dropping this many bits takes every code to zero.
MOST_DROPPED = 17


class _Product(ir.Node):
    arity = 2
    left: Matrices
    right: Matrices
    #: How many of the results lie side by side in the output's channels.
    heads: int = 1

    @property
    def result(self) -> Matrices:
        return Matrices(rows=self.left.rows, columns=self.right.columns, heads=self.heads)

    def output_shape(self, a: Shape, b: Shape) -> Shape:
        count, fits = self.left.count(a), self.left.columns == self.right.rows
        if not fits or count != self.right.count(b) or self.heads < 1 or count % self.heads:
            raise ValueError("its matrices cannot be multiplied")
        return count // self.heads, self.left.rows, self.heads * self.right.columns

    def macs(self, output: Tensor) -> int:
        return output.size * self.left.columns


class MatMul(_Product, ir.Layer):
    """Each matrix of one stack times that of another."""

    op = "matmul"
    averages = True

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.result.stored(self.left.of(a) @ self.right.of(b))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        (a, b), stack = inputs, self.result.of(gradient)
        return [
            self.left.stored(stack @ self.right.of(b).mT).reshape(a.shape),
            self.right.stored(self.left.of(a).mT @ stack).reshape(b.shape),
        ]

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [1] if keeps_channels(self.right, self.heads, graph[self.inputs[1]]) else []

    def lower(self, graph: Graph) -> ir.IntLayer:
        a, b = (graph[name] for name in self.inputs)
        natural = a.grid.exponent + b.grid.exponent

        def build(exponent: Array) -> ir.IntLayer:
            dropped = limited(shares_of(int(exponent) - natural, a, b))
            return IntMatMul(left=self.left, right=self.right, heads=self.heads, dropped=dropped)

        return fit_accumulator(graph, self, natural, build, refine=False)


def keeps_channels(right: Matrices, heads: int, tensor: Tensor) -> bool:
    """Whether each channel of a product comes from the same channel of its right factor."""
    return not right.flipped and right.heads == heads and tensor.channels == heads * right.columns


def limited(dropped: tuple[int, int]) -> tuple[int, int]:
    return min(dropped[0], MOST_DROPPED), min(dropped[1], MOST_DROPPED)


def drop_problems(dropped: Sequence[int]) -> Iterator[str]:
    if not all(0 <= bits <= MOST_DROPPED for bits in dropped):
        yield f"it must drop from 0 to {MOST_DROPPED} bits of an operand"


class IntMatMul(_Product, ir.IntLayer):
    """The sums of products of two stacks, each with its `dropped` low bits rounded off."""

    op = "int_matmul"
    dropped: tuple[int, int] = (0, 0)

    def problems(self, graph: Graph) -> Iterator[str]:
        return drop_problems(self.dropped)

    def evaluate(self, *inputs: Array) -> Array:
        a, b = map(rounded_off, (x.astype("int32") for x in inputs), self.dropped)
        return self.result.stored(product(self.left.of(a), self.right.of(b)))

    def bound(self, *inputs: Tensor) -> float:
        a, b = map(staged_magnitude, inputs, self.dropped)
        return float(self.left.columns * a * b)

    def kernel(self, request: KernelRequest, multiplier: Multiplier | None = None) -> Kernel:
        return matmul_kernel(self, request, multiplier or Multiplier())

    def export(self, writer: OnnxWriter, a: str, b: str) -> tuple[str, float]:
        stack = writer.op("MatMul", self.left.exported(writer, a), self.right.exported(writer, b))
        exponent = sum(writer.graph[name].grid.exponent for name in self.inputs) + sum(self.dropped)
        return self.result.export_stored(writer, stack, writer.graph[self.output]), 2.0**exponent

"""The float and the integer scan."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ... import ir, reference
from ...backend import Kernel, KernelRequest
from ...calibration import Buffer, Executor, FloatProgram
from ...calibration.gradients import through_time, with_arguments
from ...export import OnnxWriter
from ...ir import Array, Graph, Quantizer, Tensor
from ...ir.sequences import Values
from ...lowering import lower
from ..move.nodes import limited_shift, shifted_right
from .export import export_scan
from .kernel import scan_kernel
from .trimming import trimmed


class Scan(ir.Repeating):
    """A recurrent layer, or any loop of a fixed length."""

    op = "scan"
    averages = True

    #: Whether `evaluate` rounds the body's weights and tensors, wherever they have quantizers.
    rounds: bool = False

    def _run(self, trace: Callable[[Values], dict[str, Array]], *inputs: Array) -> list[Array]:
        return self.results(ir.closed_loop(self.body, self.feeds(inputs), trace))

    def evaluate(self, *inputs: Array) -> list[Array]:
        body = self.body

        def rounded(pairs: Iterable[tuple[str, Array]]) -> dict[str, Array]:
            return {
                n: body[n].grid.round(x) if self.rounds and body[n].quantizer else x
                for n, x in pairs
            }

        def trace(feed: Values) -> dict[str, Array]:
            values = rounded(feed.items())
            for node in (node.quantized() if self.rounds else node for node in body.nodes):
                results = node.run(
                    [values[n] for n in node.inputs], [body[n] for n in node.outputs]
                )
                values |= rounded(zip(node.outputs, results, strict=True))
            return values

        return self._run(trace, *inputs)

    def fast_kernel(self, program: FloatProgram, *buffers: Buffer) -> None:
        arrays, run = Executor(self.body, self.rounds).in_place()

        def trace(feed: Values) -> dict[str, Array]:
            for name, value in feed.items():
                arrays[name][...] = value
            run()
            return {port.tensor: arrays[port.tensor].copy() for port in self.body.outputs}

        program.call_numpy(partial(self._run, trace), buffers, self.arity)

    @cached_property
    def _tracer(self) -> Executor:
        return Executor(with_arguments(self.body))

    def gradient(self, inputs: Sequence[Array], *gradients: Array) -> list[Array]:
        body, sources = self.body, self.sources
        traces = list(ir.closed_loop(body, self.feeds(inputs), self._tracer.trace))

        def seeds(turn: int) -> dict[str, Array]:
            return {
                x.name: given.reshape(-1, *x.shape)[self.order[turn] if every else 0]
                for (x, every), given in zip(sources, gradients, strict=True)
                if every or turn == self.steps - 1
            }

        parts = [np.zeros(x.shape, np.float32) for x in inputs]
        ports = {port.tensor: (port, part) for port, part in zip(body.inputs, parts, strict=True)}
        for turn, name, gradient, _ in through_time(body, traces, seeds):
            if name in ports and not (turn and ports[name][0].state):
                stack = ports[name][1].reshape(-1, *gradient.shape)
                stack[self.order[turn] % len(stack)] += gradient
        return parts

    @classmethod
    def from_pieces(cls, graph: Graph) -> Graph:
        return trimmed(graph)

    @property
    def has_float_weights(self) -> bool:
        return any(node.has_float_weights for node in self.body.nodes)

    def quantized(self) -> Self:
        return replace(self, rounds=True)

    def lower(self, graph: Graph) -> ir.IntNode:
        body = lower(self.body)
        inner = [body[port.tensor] for port in body.inputs]
        inner += [body[tensor.name] for tensor, _ in self.sources]
        gaps = [
            x.grid.exponent - graph[name].grid.exponent
            for x, name in zip(inner, (*self.inputs, *self.outputs), strict=True)
        ]
        return IntScan(
            body=body,
            steps=self.steps,
            reverse=self.reverse,
            taken=self.taken,
            input_shifts=tuple(map(limited_shift, gaps[: self.arity])),
            output_shifts=tuple(limited_shift(-gap) for gap in gaps[self.arity :]),
        )


class IntScan(ir.Repeating, ir.IntNode):
    """On their way into the body and out of it, codes are shifted right, half up, and clamped."""

    op = "int_scan"
    #: A negative shift goes left.
    input_shifts: tuple[int, ...]
    output_shifts: tuple[int, ...]

    @property
    def title(self) -> str:
        return f"scan of {self.steps} steps"

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        if (len(self.input_shifts), len(self.output_shifts)) != (self.arity, len(self.taken)):
            yield "it needs one shift for each input and each output"
        if any(limited_shift(n) != n for n in (*self.input_shifts, *self.output_shifts)):
            yield "a shift is out of range"

    def run(self, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
        body = self.body
        grids = (body[port.tensor].grid for port in body.inputs)
        given = list(map(_regridded, inputs, self.input_shifts, grids))
        traces = ir.closed_loop(body, self.feeds(given), partial(reference.trace, body))
        grids = (tensor.grid for tensor in outputs)
        return list(map(_regridded, self.results(traces), self.output_shifts, grids))

    def kernel(self, request: KernelRequest) -> Kernel:
        return scan_kernel(self, self.input_shifts, self.output_shifts, request)

    def export(self, writer: OnnxWriter, *values: str) -> list[str]:
        return export_scan(self, writer, values)


def _regridded(codes: Array, shift: int, grid: Quantizer) -> Array:
    return np.clip(shifted_right(codes, shift), grid.lowest, grid.highest).astype(grid.dtype)

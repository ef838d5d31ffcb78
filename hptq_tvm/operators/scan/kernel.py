"""The kernel of a scan: a loop around the kernels that the target has for its body."""

from collections.abc import Sequence

from ... import ir
from ...backend import Kernel, KernelRequest, Operands, tir
from ...backend.inlining import InlinedGraph
from ...backend.loops import load, store, vector_lanes, vectors
from ...backend.tir import Pointer
from ...ir import Tensor


def scan_kernel(
    node: ir.Repeating,
    input_shifts: Sequence[int],
    output_shifts: Sequence[int],
    request: KernelRequest,
) -> Kernel:
    graph, inlined = node.body, InlinedGraph(node.body, request.target)

    def convey(to: Pointer, given: Pointer, shift: int, size: int, result: Tensor) -> None:
        if not shift and to.dtype == given.dtype:
            tir.copy(to, given, size)
            return
        for i, lanes in vectors(size, vector_lanes(request), "i"):
            x = load(given, i, lanes)
            x = (x + (1 << shift >> 1)) >> shift if shift >= 0 else x << -shift
            store(to, i, tir.clamp(x, result.grid.lowest, result.grid.highest))

    def body(operands: Operands) -> None:
        pointers = inlined.pointers(operands)

        def take_in(step: tir.Value, states: bool) -> None:
            given = zip(graph.inputs, operands.inputs, request.inputs, input_shifts, strict=True)
            for port, source, outer, shift in given:
                if bool(port.state) == states:
                    inner = graph[port.tensor]
                    source = source + step * inner.size if outer.size > inner.size else source
                    convey(pointers[inner.name], source, shift, inner.size, inner)

        def give_out(step: tir.Value, stacked: bool) -> None:
            results = (operands.output, *operands.more_outputs)
            given = zip(node.sources, results, request.outputs, output_shifts, strict=True)
            for (inner, every), result, outer, shift in given:
                if every == stacked:
                    source = pointers[inner.name]
                    convey(result + step * inner.size, source, shift, inner.size, outer)

        take_in(0, states=True)
        with tir.loop(node.steps, name="turn") as turn:
            step = tir.let("step", node.steps - 1 - turn) if node.reverse else turn
            take_in(step, states=False)
            inlined.step(operands, pointers)
            give_out(step, stacked=True)
        give_out(0, stacked=False)

    return inlined.kernel("scan", body)

"""Gives a graph the codes that a quantized file takes and gives, and the ranges that it states."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .. import ir
from ..ir import Codes, Graph, Port, Quantizer
from ..names import Names

#: The types of codes that a tensor can hold.
KEPT_TYPES = ("int8", "uint8", "int16")


def with_stated_ranges(graph: Graph, stated: Mapping[str, Codes]) -> Graph:
    tensors = (
        replace(tensor, stated=np.outer([*codes.span, codes.scale], np.ones(tensor.channels)))
        for name, tensor in graph.tensors.items()
        if (codes := stated.get(name))
    )
    return graph.update(tensors=tensors).rewrite(
        ir.Repeating, lambda node: replace(node, body=with_stated_ranges(node.body, stated))
    )


def with_file_codes(graph: Graph, codes_of: Callable[[str], Codes | None]) -> Graph:
    """Put a layer between each port that has codes and the real values that the model works with.

    The graph is then right under any pipeline. `absorb-codes` moves such a layer into the next.
    """
    names = Names(taken=[*graph.tensors, *(node.name for node in graph.nodes)])
    nodes, tensors, ports = list(graph.nodes), [], {}
    plain = [*graph.plain_inputs, *(p for p in graph.outputs if p not in graph.state_outputs)]
    for port in plain:
        if not (codes := codes_of(port.name)) or codes.dtype not in KEPT_TYPES:
            continue
        real, name = graph[port.tensor], names.claim(f"{port.name}/codes")
        grid, ports[port] = _coded(replace(port, tensor=name), codes, real.channels)
        is_input, gain, offset = port in graph.inputs, codes.scale / grid.step, ports[port].offset
        tensors.append(ir.Tensor(name=name, shape=real.shape, quantizer=grid, exact=is_input))
        if is_input:
            nodes.insert(0, _line(name, name, real.name, gain, offset))
        else:
            addend = None if offset is None else -offset / np.float32(gain)
            nodes.append(_line(name, real.name, name, 1 / gain, addend))
    inputs, outputs = (
        tuple(ports.get(p, p) for p in side) for side in (graph.inputs, graph.outputs)
    )
    return replace(graph, inputs=inputs, outputs=outputs).with_nodes(nodes, tensors)


def _coded(port: Port, codes: Codes, channels: int) -> tuple[Quantizer, Port]:
    """The grid takes the power of two in the scale, so that scores stay between 0 and 1."""
    bits, signed = 8 * np.dtype(codes.dtype).itemsize, codes.dtype != "uint8"
    grid = Quantizer(exponent=round(math.log2(codes.scale)), bits=bits, signed=signed)
    gain, offset = codes.scale / grid.step, -codes.zero_point * codes.scale
    return grid, replace(
        port,
        scale=None if gain == 1 else np.full(channels, gain, np.float32),
        offset=np.full(channels, offset, np.float32) if offset else None,
        codes=codes,
    )


def _line(name: str, source: str, output: str, gain: float, addend: ir.Array | None) -> ir.Node:
    """A gain is a table, since a weight of 8 bits would miss it by up to a code."""
    function = None if gain == 1 else ir.Function(program=f"mul %0 {gain!r}")
    activation = ir.Activation(function=function, offset=addend)
    wiring = {"name": name, "inputs": (source,), "output": output}
    return ir.operator("hptq.map")(activation=activation, **wiring)

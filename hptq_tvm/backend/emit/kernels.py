"""Traces each layer's kernel, and keeps one function for all the layers that come out equal."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tvm_ffi
from tvm.ir import PointerType

from ... import ir
from ..layers import CompiledLayer
from ..names import Scope, commented, identifier
from .c_function import print_function


@dataclass(frozen=True, eq=False)
class KernelFunction:
    symbol: str
    tir: Any
    #: The C types of the parameters that a call passes, by their positions in `tir.trace`.
    passed: Mapping[int, str]
    #: In C: its definition, or for an LLVM target its prototype.
    text: str


def describe(layer: CompiledLayer) -> str:
    """The layer's name and shapes, fit for a comment."""
    return f"{commented(layer.request.node.name)}: {_shapes(layer)}"


def _shapes(layer: CompiledLayer) -> str:
    node = layer.request.node
    inputs = ", ".join(map(_type_of, layer.request.inputs))
    details = [f"{inputs} -> {', '.join(map(_type_of, layer.request.outputs))}".strip()]
    if isinstance(node, ir.Sliding) and node.window.taps > 1:
        details.append(
            "window {}x{}, strides {}x{}".format(*node.window.size, *node.window.strides)
        )
    return "; ".join(details)


def _type_of(tensor: ir.Tensor) -> str:
    return f"{'x'.join(map(str, tensor.shape))} {tensor.grid.dtype}"


def kernel_functions(
    traces: Mapping[CompiledLayer, Any], model: str, scope: Scope, prefix: str
) -> dict[CompiledLayer, KernelFunction]:
    """The function of each layer, given its TIR."""
    groups: list[list[CompiledLayer]] = []
    by_hash: dict[int, list[list[CompiledLayer]]] = {}
    for layer, traced in traces.items():
        alike = by_hash.setdefault(tvm_ffi.structural_hash(traced), [])
        group = next((known for known in alike if _are_equal(traces[known[0]], traced)), [])
        if not group:
            alike.append(group)
            groups.append(group)
        group.append(layer)
    functions: dict[CompiledLayer, KernelFunction] = {}
    for group in groups:
        (name, comment), traced = _titles(group), traces[group[0]]
        if group[0].request.target.llvm:
            function = _prototype(scope.claim(f"{model}_{name}"), traced)
        else:
            function = _definition(scope.claim(prefix + name), comment, traced, group[0])
        functions |= dict.fromkeys(group, function)
    return functions


def _are_equal(first: Any, second: Any) -> bool:
    """Structural equality ignores names, but they tell which parameters are `const`."""
    names = ([parameter.name for parameter in function.params] for function in (first, second))
    return tvm_ffi.structural_equal(first, second) and next(names) == next(names)


def _titles(layers: Sequence[CompiledLayer]) -> tuple[str, str]:
    """A function's name and comment: those of its layer, or if it has several, what it does."""
    first = layers[0]
    if len(layers) == 1:
        name = f"layer{first.number}_{identifier(first.request.node.name)}".rstrip("_")
        return name, f"{describe(first)} ({first.kernel.name})"
    name = f"shared_{identifier(first.kernel.name)}_{'x'.join(map(str, first.output.shape))}"
    numbers = ", ".join(str(layer.number) for layer in layers)
    comment = f"Layers {numbers}: {_shapes(first)} ({first.kernel.name})"
    return name, textwrap.fill(comment, 96, subsequent_indent="   ")


def _prototype(symbol: str, traced: Any) -> KernelFunction:
    types = ["const void *" if isinstance(p.ty, PointerType) else "int32_t" for p in traced.params]
    text = f"HPTQ_EXTERN int32_t {symbol}({', '.join(types)});"
    return KernelFunction(symbol, traced, dict(enumerate(types)), text)


def _definition(symbol: str, comment: str, traced: Any, layer: CompiledLayer) -> KernelFunction:
    outputs = [f"output{number or ''}" for number in range(len(layer.request.outputs))]
    printed = print_function(traced, (*outputs, "scratch"))
    parameters = ",\n    ".join(map("".join, printed.parameters.values())) or "void"
    text = f"/* {comment} */\nHPTQ_KERNEL void {symbol}(\n    {parameters}) {printed.body}\n"
    types = {position: kind.strip() for position, (kind, _) in printed.parameters.items()}
    return KernelFunction(symbol, traced, types, text)

"""Traces each layer's kernel, and keeps one function for all the layers that come out equal."""

from dataclasses import dataclass
from typing import Any

import tvm_ffi

from ... import ir
from .. import tir
from ..layers import CompiledLayer
from .c_function import print_function
from .names import Scope, commented, identifier


@dataclass(frozen=True, eq=False)
class KernelFunction:
    symbol: str
    tir: Any
    #: The positions, among the parameters of `tir.trace`, of those that a call passes.
    passed: tuple[int, ...]
    #: In C: its definition, or for an LLVM target its prototype.
    text: str


def describe(layer: CompiledLayer) -> str:
    """The layer's name and shapes, fit for a comment."""
    node = layer.request.node
    inputs = ", ".join(map(_type_of, layer.request.inputs))
    details = [f"{inputs} -> {', '.join(map(_type_of, layer.request.outputs))}".strip()]
    if isinstance(node, ir.Sliding) and node.window.taps > 1:
        details.append(
            "window {}x{}, strides {}x{}".format(*node.window.size, *node.window.strides)
        )
    return f"{commented(node.name)}: {'; '.join(details)}"


def _type_of(tensor: ir.Tensor) -> str:
    return f"{'x'.join(map(str, tensor.shape))} {tensor.grid.dtype}"


class KernelFunctions:
    def __init__(self, model: str, scope: Scope) -> None:
        self._model, self._scope = model, scope
        self._by_hash: dict[int, list[KernelFunction]] = {}
        self.distinct: list[KernelFunction] = []

    def add(self, layer: CompiledLayer, banded: bool) -> KernelFunction:
        traced = tir.trace(layer.kernel, layer.request, banded=banded)
        alike = self._by_hash.setdefault(tvm_ffi.structural_hash(traced), [])
        for known in alike:
            if tvm_ffi.structural_equal(known.tir, traced) and _roles(known.tir) == _roles(traced):
                return known
        name = f"layer{layer.number}_{identifier(layer.request.node.name)}".rstrip("_")
        is_llvm = layer.request.target.llvm
        alike.append(
            self._prototype(name, traced) if is_llvm else self._define(name, traced, layer)
        )
        self.distinct.append(alike[-1])
        return alike[-1]

    def _prototype(self, name: str, traced: Any) -> KernelFunction:
        symbol = self._scope.claim(f"{self._model}_{name}")
        types = ["int32_t" if p.name in ("begin", "end") else "const void *" for p in traced.params]
        text = f"extern int32_t {symbol}({', '.join(types)});"
        return KernelFunction(symbol, traced, tuple(range(len(types))), text)

    def _define(self, name: str, traced: Any, layer: CompiledLayer) -> KernelFunction:
        outputs = [f"output{number or ''}" for number in range(len(layer.request.outputs))]
        symbol, printed = self._scope.claim(name), print_function(traced, (*outputs, "scratch"))
        parameters = ",\n    ".join(printed.parameters.values()) or "void"
        text = (
            f"/* {describe(layer)} ({layer.kernel.name}) */\n"
            f"HPTQ_KERNEL void {symbol}(\n    {parameters}) {printed.body}\n"
        )
        return KernelFunction(symbol, traced, tuple(printed.parameters), text)


def _roles(function: Any) -> list[str]:
    """Structural equality ignores names, but they tell which parameters are `const`."""
    return [parameter.name for parameter in function.params]

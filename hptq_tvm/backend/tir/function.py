"""Turns a kernel into a TIR function."""

from __future__ import annotations

from typing import Any

from tvm import tirx
from tvm.ir import PointerType, PrimType, Var

from ..kernel import Kernel, KernelRequest, Operands
from .memory import Pointer, declare
from .statements import Trace, current, emit, sequence
from .values import expression


def trace(kernel: Kernel, request: KernelRequest, *, banded: bool = False) -> tirx.PrimFunc:
    """Run a kernel's body, and return what it wrote.

    The parameters are the inputs, the output, the constants, the scratch memory and, if the
    function is `banded`, `begin` and `end`. Otherwise it computes the whole layer.
    """
    token = current.set(Trace(is_c=request.target.llvm is None))
    try:
        parameters: list[Any] = []
        kernel.body(_operands(kernel, request, banded, parameters))
        emit(tirx.Return(expression(0)))
        return tirx.PrimFunc(parameters, sequence(current.get().blocks[0]), PrimType("int32"))
    finally:
        current.reset(token)


def _operands(
    kernel: Kernel, request: KernelRequest, banded: bool, parameters: list[Any]
) -> Operands:
    def pointer(name: str, dtype: str) -> Pointer:
        parameters.append(Var(name, PointerType(PrimType(dtype), "global")))
        return declare(name, dtype, parameters[-1])

    inputs = tuple(
        pointer(f"input{number or ''}", tensor.grid.dtype)
        for number, tensor in enumerate(request.inputs)
    )
    output = pointer("output", request.output.grid.dtype)
    constants = {name: pointer(name, str(value.dtype)) for name, value in kernel.constants.items()}
    scratch = pointer("scratch", "uint8")
    if not banded:
        end = request.output.shape[0] if kernel.tasks is None else kernel.tasks
        return Operands(inputs, output, constants, scratch, 0, end)
    parameters += [Var("begin", "int32"), Var("end", "int32")]
    return Operands(inputs, output, constants, scratch, *parameters[-2:])

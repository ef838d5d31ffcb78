"""Turns the body of a kernel into a TIR function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..kernel import Kernel, KernelRequest, Operands
from .lazy import tirx, tvm_ir
from .memory import Pointer, WindowPointer, declare, new_buffer
from .statements import emit, sequence
from .tracing import Trace, current
from .values import Value, expression


def trace(
    kernel: Kernel, request: KernelRequest, *, banded: bool = False, windows: Sequence[int] = ()
) -> Any:
    """Run a kernel's body, and return what it wrote as a `PrimFunc`.

    The parameters are the inputs, the outputs, the constants, the scratch memory and, if the
    function is `banded`, `begin` and `end`. Otherwise it computes the whole layer. Last comes
    an origin for each position in `windows`: the bytes from that parameter to its tensor's row 0.
    """
    named = [
        (f"{role}{number or ''}", tensor.grid.dtype)
        for role, tensors in (("input", request.inputs), ("output", request.outputs))
        for number, tensor in enumerate(tensors)
    ]
    named += [(name, str(values.dtype)) for name, values in kernel.constants.items()]
    named.append(("scratch", "uint8"))
    addresses = [
        tvm_ir.Var(name, tvm_ir.PointerType(tvm_ir.PrimType(dtype), "global"))
        for name, dtype in named
    ]
    band = [tvm_ir.Var(name, "int32") for name in ("begin", "end") if banded]
    origins = {at: tvm_ir.Var(f"{named[at][0]}_origin", "int32") for at in windows}

    def body() -> None:
        pointers = [declare(*pair, address) for pair, address in zip(named, addresses, strict=True)]
        for position, origin in origins.items():
            pointers[position] = WindowPointer(pointers[position], origin)
        call_body(kernel, request, pointers, band)
        emit(tirx.Return(expression(0)))

    statements = _traced(body, Trace(is_c=request.target.llvm is None))
    parameters = [*addresses, *band, *origins.values()]
    return tirx.PrimFunc(parameters, statements, tvm_ir.PrimType("int32"))


def call_body(
    kernel: Kernel, request: KernelRequest, pointers: Sequence[Pointer], band: Sequence[Value] = ()
) -> None:
    """`pointers` are in the order of the parameters of `trace`. Without a band, it is all rows."""
    read, written = len(request.inputs), len(request.inputs) + len(request.outputs)
    output, *more = pointers[read:written]
    constants = dict(zip(kernel.constants, pointers[written:-1], strict=True))
    begin, end = band or (0, request.output.shape[0] if kernel.tasks is None else kernel.tasks)
    inputs = tuple(pointers[:read])
    kernel.body(Operands(inputs, output, constants, pointers[-1], begin, end, tuple(more)))


def packed_function(
    parameters: Sequence[tuple[str, int | None] | None],
    body: Callable[..., None],
    attributes: Mapping[str, object],
) -> Any:
    """A `PrimFunc` that TVM's runtime can call, from a body that takes its parameters.

    A parameter is a flat array's type and length, or None for an int32. A length of None is any.
    """
    variables, arguments = [], []
    for number, kind in enumerate(parameters):
        variable = tvm_ir.Var(f"n{number}", "int32")
        if kind:
            variable = new_buffer(f"p{number}", kind[0], kind[1] or variable)
        variables.append(variable)
        arguments.append(Pointer(variable, kind[0]) if kind else variable)
    statements = _traced(lambda: body(*arguments), Trace(is_c=False, is_packed=True))
    return tirx.PrimFunc(variables, statements).with_attr({"s_tir": True, **attributes})


def _traced(body: Callable[[], None], state: Trace) -> Any:
    token = current.set(state)
    try:
        body()
        return sequence(current.get().blocks[0])
    finally:
        current.reset(token)

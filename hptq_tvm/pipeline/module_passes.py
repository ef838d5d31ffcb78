"""Makes each pass a TVM module pass, which verifies what it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import tvm_ffi
from tvm.ir import IRModule
from tvm.ir.transform import Pass as TvmPass
from tvm.ir.transform import PassContext
from tvm.ir.transform import module_pass as tvm_module_pass

from .. import ir
from ..errors import HptqError
from .base import Pass
from .changes import describe_changes
from .levels import check_order

# An exception that crosses TVM becomes a RuntimeError, unless its class is registered.
tvm_ffi.register_error(HptqError)
tvm_ffi.register_error(ir.InvalidIr)


def module_pass(step: Pass, on_error: Callable[[BaseException], None] | None = None) -> TvmPass:
    """`on_error` sees an exception as it was raised, before TVM has translated it."""

    def transform(module: IRModule, _context: PassContext) -> IRModule:
        try:
            return ir.to_module(_checked(step, step.read(module)))
        except BaseException as error:
            if on_error:
                on_error(error)
            raise

    return tvm_module_pass(transform, opt_level=0, name=step.name)


def _checked(step: Pass, graph: ir.Graph) -> ir.Graph:
    check_order([step], graph.level)
    result = step.apply(graph)
    if not isinstance(result, ir.Graph):
        raise ir.InvalidIr(f"it returned {type(result).__name__}, not a Graph")
    ir.verify(result)
    if missing := step.gives & ~result.level:
        raise ir.InvalidIr(f"it did not give the level {missing.name} that it states")
    record = ir.Step(text=str(step), changes=describe_changes(graph, result))
    return replace(result, history=(*result.history, record))

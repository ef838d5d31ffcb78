"""Makes each pass a TVM module pass, which verifies what it leaves."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module

from tvm.ir import IRModule
from tvm.ir.transform import Pass as TvmPass
from tvm.ir.transform import PassContext
from tvm.ir.transform import module_pass as tvm_module_pass

from .. import ir
from ._changes import describe_changes
from ._levels import check_order
from ._pass import Pass


def module_pass(step: Pass) -> TvmPass:
    def transform(module: IRModule, _context: PassContext) -> IRModule:
        return ir.to_module(checked(step, step.read(module)))

    import_module("hptq_tvm.legalization")  # so that `tvm.compile` can build the result
    return tvm_module_pass(transform, opt_level=0, name=step.name)


def checked(step: Pass, graph: ir.Graph) -> ir.Graph:
    check_order([step], graph.level)
    result = step.apply(graph)
    if not isinstance(result, ir.Graph):
        raise ir.InvalidIr(f"it returned {type(result).__name__}, not a Graph")
    ir.verify(result)
    if missing := step.gives & ~result.level:
        raise ir.InvalidIr(f"it did not give the level {missing.name} that it states")
    record = ir.Step(text=str(step), changes=describe_changes(graph, result))
    return replace(result, history=(*result.history, record))

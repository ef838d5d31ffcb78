"""Runs passes in a TVM `Sequential`."""

from __future__ import annotations

from collections.abc import Sequence

from .. import ir
from ..errors import HptqError
from ._instruments import Instruments, Watcher
from ._levels import check_order
from ._pass import Pass
from ._reproducer import pass_failure
from ._text import parse_pipeline


def run_passes(
    graph: ir.Graph, passes: Sequence[Pass] | str, instruments: Instruments | None = None
) -> ir.Graph:
    """Run passes, or pipeline text, on a graph. The verifier runs after each."""
    steps = parse_pipeline(passes) if isinstance(passes, str) else passes
    check_order(steps, graph.level)
    if not steps:
        return graph
    from tvm.ir.transform import PassContext, Sequential

    watcher = Watcher(instruments or Instruments())
    sequence = Sequential([step.to_tvm() for step in steps], name="hptq")
    module = ir.to_module(graph)
    try:
        with PassContext(instruments=[watcher.to_tvm()]):
            module = sequence(module)
    except Exception as error:
        by_the_user = isinstance(error, HptqError | OSError | MemoryError)
        if watcher.before is None or (by_the_user and not isinstance(error, ir.InvalidIr)):
            raise
        failed = steps[min(len(watcher.seconds), len(steps) - 1)]
        raise pass_failure(failed, ir.from_module(watcher.before), error) from error
    watcher.print_times()
    return ir.from_module(module)

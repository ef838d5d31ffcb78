"""Runs passes in a TVM `Sequential`."""

from __future__ import annotations

import errno
from collections.abc import Sequence

from .. import ir
from ..errors import HptqError
from .base import Pass
from .instruments import Instruments, Watcher
from .levels import check_order
from .reproducer import pass_failure
from .text import parse_pipeline


def run_passes(
    graph: ir.Graph, passes: Sequence[Pass] | str, instruments: Instruments | None = None
) -> ir.Graph:
    """Run passes, or pipeline text, on a graph. The verifier runs after each."""
    steps = parse_pipeline(passes) if isinstance(passes, str) else passes
    check_order(steps, graph.level)
    if not steps:
        return graph
    from tvm.ir.transform import PassContext, Sequential

    from .module_passes import module_pass

    watcher, errors = Watcher(instruments or Instruments()), list[BaseException]()
    sequence = Sequential([module_pass(step, errors.append) for step in steps], name="hptq")
    try:
        with PassContext(instruments=[watcher.to_tvm()]):
            module = sequence(ir.to_module(graph))
    except Exception:
        if not errors:
            raise
    if errors:
        if not _is_fault_of_the_pass(errors[0]):
            raise errors[0]
        raise pass_failure(steps[len(watcher.seconds)], ir.from_module(watcher.before), errors[0])
    watcher.print_times()
    return ir.from_module(module)


def _is_fault_of_the_pass(error: BaseException) -> bool:
    from_outside = isinstance(error, HptqError | MemoryError | KeyboardInterrupt)
    disk_is_full = isinstance(error, OSError) and error.errno == errno.ENOSPC
    return isinstance(error, ir.InvalidIr) or not (from_outside or disk_is_full)

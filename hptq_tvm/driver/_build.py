"""Runs the passes and writes the package, again with a tighter budget if it is over its flash."""

from __future__ import annotations

import os
from collections.abc import Sequence

from .. import backend, package, report
from ..ir import Graph
from ..pipeline import Instruments, Pass, check_order, options_of, run_passes
from ..target import Target
from ._plan import with_goal

_GOAL = "max-flash"
_RETRIES = 3


def build_package(
    graph: Graph,
    passes: Sequence[Pass],
    target: Target,
    name: str | None,
    output: str | os.PathLike[str],
    instruments: Instruments | None,
) -> package.Package:
    """Passes can only estimate the size of code, so the measured size has the last word."""

    def write(start: Graph, steps: Sequence[Pass]) -> package.Package:
        integer = run_passes(start, steps, instruments)
        program = backend.build(integer, target, name or integer.name)
        return package.write(program, output, report.package_files)

    fitting = [number for number, step in enumerate(passes) if _GOAL in options_of(type(step))]
    if target.flash is None or not fitting:
        return write(graph, passes)
    check_order(passes, graph.level)
    graph, rest = run_passes(graph, passes[: fitting[0]], instruments), passes[fitting[0] :]
    budget, needed = target.flash, None
    for _ in range(_RETRIES):
        try:
            return write(graph, with_goal(rest, _GOAL, budget))
        except package.FlashExceeded as excess:
            budget -= excess.needed - excess.allowed + excess.allowed // 200
            if budget < 1 or (needed is not None and excess.needed >= needed):
                raise
            needed = excess.needed
    return write(graph, with_goal(rest, _GOAL, budget))

"""Runs the passes and writes the package, again with a tighter budget if it is over its flash."""

import bisect
import os
import warnings
from collections.abc import Sequence

from .. import backend, package, report
from ..errors import HptqWarning
from ..ir import Graph
from ..pipeline import Instruments, Pass, check_order, options_of, run_passes
from ..target import Target
from .plan import with_goal

_GOAL = "max-flash"
#: Each build that is over the budget tightens it by the measured excess, so few are ever needed.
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
    budget = target.flash
    for _ in range(_RETRIES):
        try:
            return write(graph, with_goal(rest, _GOAL, budget))
        except package.FlashExceeded as excess:
            budget = _tightened(graph, rest[0], budget, excess.needed - excess.allowed)
            if not budget:
                raise
    return write(graph, with_goal(rest, _GOAL, budget))


def _tightened(graph: Graph, fitting: Pass, budget: int, excess: int) -> int:
    """A budget at which the pass packs the weights into `excess` fewer bytes, or else 0.

    The old budget less the excess may not do, since the pass's estimate can be far under it.
    """

    def packed(limit: int) -> int:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HptqWarning)
            nodes = with_goal([fitting], _GOAL, limit)[0].apply(graph).nodes
        return sum(count * bits // 8 for count, bits in (node.weight_storage for node in nodes))

    step, wanted = max(budget // 200, 1), packed(budget) - excess
    limits = range(budget - excess - step, 0, -step)
    index = bisect.bisect_left(limits, True, key=lambda limit: packed(limit) <= wanted)
    return limits[index] if index < len(limits) else 0

"""From the passes to a package that fits its flash, or to the code as text."""

import bisect
import os
import warnings
from collections.abc import Sequence

from .. import backend, ir, package, report
from ..errors import HptqError, HptqWarning, suggestion
from ..ir import Graph
from ..pipeline import Instruments, Pass, check_order, options_of, run_passes
from ..target import Target
from .plan import with_goal

_GOAL = "max-flash"
#: Each build that is over the budget tightens it by the measured excess, so few are ever needed.
_RETRIES = 3

DUMP_FORMATS = ("ir", "relax", "tir", "c", "ll", "asm")


def build_package(
    graph: Graph,
    passes: Sequence[Pass],
    target: Target,
    name: str | None,
    output: str | os.PathLike[str],
    instruments: Instruments | None,
    form: str,
    classes: Sequence[str],
) -> package.Package:
    """Passes can only estimate the size of code, so the measured size has the last word."""

    def write(start: Graph, steps: Sequence[Pass]) -> package.Package:
        integer = run_passes(start, steps, instruments)
        program = backend.build(integer, target, name or integer.name)
        return package.write(program, output, report.package_files, form, classes)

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


def check_dump(form: str, target: Target) -> None:
    if form not in DUMP_FORMATS:
        raise HptqError(f"There is no code format {form!r}. {suggestion(form, DUMP_FORMATS)}")
    if form in ("ll", "asm") and not target.llvm:
        raise HptqError(f"Target {target.name!r} gets C source, and so no {form!r}. Dump 'c'.")


def dump(graph: ir.Graph, form: str, target: Target) -> str:
    check_dump(form, target)
    if form == "ir":
        return ir.to_text(graph)
    if form == "relax":
        return str(ir.to_module(graph).script())
    from ..backend.emit import listing

    program = backend.build(graph, target, graph.name)
    return program.source if form == "c" else listing(program.functions, target.llvm, form)

"""Checks that each pass stands where the graph has what it needs."""

from __future__ import annotations

from collections.abc import Iterable

from .. import plugins
from ..errors import HptqError
from ..ir import Level
from .base import Pass

_MEANINGS = {
    Level.STATISTICS: "statistics",
    Level.ACTIVATIONS: "quantized activations",
    Level.WEIGHTS: "quantized weights",
    Level.INTEGER: "an integer graph",
}


def check_order(passes: Iterable[Pass], level: Level) -> None:
    """Raise before any work is done, if a pass would find the graph at the wrong level."""
    for step in passes:
        missing = step.needs & ~level
        if Level.FLOAT in missing:
            raise HptqError(
                f"Pass {step.name!r} works on float layers, and the graph is already lowered to"
                " integers there. Move it before the lowering."
            )
        if missing:
            needs = " and ".join(f"{_MEANINGS[flag]} ({_givers(flag)})" for flag in missing)
            raise HptqError(f"Pass {step.name!r} needs {needs} before it.")
        level = Level.INTEGER if Level.INTEGER in step.gives else level | step.gives


def _givers(flag: Level) -> str:
    passes = plugins.offers("hptq_passes")
    names = sorted(name for name, offer in passes.items() if flag in offer.value.gives)
    return f"run {' or '.join(names)}" if names else "no installed pass gives that"

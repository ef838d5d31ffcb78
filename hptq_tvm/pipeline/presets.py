"""Presets, with the passes that other plugins place in them."""

from collections.abc import Sequence
from dataclasses import dataclass

from .. import plugins
from ..errors import warn
from ..ir import Level
from .base import Pass
from .text import parse_pipeline


@dataclass(frozen=True)
class Placement:
    """Puts pipeline `text` into a preset: `before` or `after` a pass of it.

    Where that pass runs more than once, the text goes before the first run or after the last.
    With neither, it goes after the last pass on float layers.
    """

    text: str
    preset: str
    before: str | None = None
    after: str | None = None

    @property
    def name(self) -> str:
        return f"{self.text} in {self.preset}"


def float_part(passes: Sequence[Pass]) -> int:
    """How many passes come before the graph is lowered."""
    lowering = (number for number, step in enumerate(passes) if Level.INTEGER in step.gives)
    return next(lowering, len(passes))


def preset_passes(preset: str) -> list[Pass]:
    """A preset's passes, with the plugins' placements."""
    passes = parse_pipeline(plugins.find("hptq_presets", preset, "preset"))
    for offer in plugins.offers("hptq_placements").values():
        placement: Placement = offer.value
        if placement.preset != preset:
            continue
        anchor = placement.before or placement.after
        places = [number for number, step in enumerate(passes) if step.name == anchor]
        if anchor and not places:
            message = f"Plugin {offer.plugin!r} places {placement.name} next to {anchor!r}"
            warn(f"{message}, which is not there. Left out.")
            continue
        at = float_part(passes)
        if anchor:
            at = places[0] if placement.before else places[-1] + 1
        passes[at:at] = parse_pipeline(placement.text)
    return passes

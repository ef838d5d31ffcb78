"""Presets, with the passes that other plugins place in them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from .. import plugins
from ..errors import HptqWarning
from ._pass import Pass
from ._text import parse_pipeline


@dataclass(frozen=True)
class Placement:
    """Puts pipeline `text` into a preset: `before` or `after` a pass of it, or else at its end.

    Where that pass runs more than once, it goes before the first run or after the last.
    """

    text: str
    preset: str
    before: str | None = None
    after: str | None = None

    @property
    def name(self) -> str:
        return f"{self.text} in {self.preset}"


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
            warnings.warn(f"{message}, which is not there. Left out.", HptqWarning, stacklevel=2)
            continue
        at = places[0] if placement.before else places[-1] + 1 if places else len(passes)
        passes[at:at] = parse_pipeline(placement.text)
    return passes

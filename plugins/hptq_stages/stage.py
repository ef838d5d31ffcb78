"""What the paper's stages have in common."""

import re
from dataclasses import dataclass, fields
from typing import ClassVar

from hptq_tvm.pipeline import Pass


@dataclass(frozen=True)
class PaperStage(Pass):
    """A pass with options that switch between hptq's reading of the paper and its letter."""

    #: Pipeline text shows these options only where they are set. So the usual pipeline stays
    #: short, and reads as it does in the manifests of earlier releases.
    departures: ClassVar[tuple[str, ...]] = ()

    def __str__(self) -> str:
        text = super().__str__()
        for option in fields(self):
            if option.name in self.departures and getattr(self, option.name) == option.default:
                text = re.sub(rf" ?\b{option.name}=[^ }}]+", "", text)
        return text.removesuffix("{}")

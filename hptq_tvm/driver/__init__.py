"""What the API does before and around the passes. Private: use `hptq_tvm.api`."""

from ..hookspecs import hookimpl
from ..pipeline import Pass
from ._options import Options
from ._passes import ImportRelax, Lower, MeasureFidelity
from ._plan import plan_passes, whole_preset, with_goal, with_settings
from ._source import read_source, recipe_of

__all__ = [
    "Options",
    "plan_passes",
    "read_source",
    "recipe_of",
    "whole_preset",
    "with_goal",
    "with_settings",
]


@hookimpl
def hptq_passes() -> list[type[Pass]]:
    return [ImportRelax, MeasureFidelity, Lower]

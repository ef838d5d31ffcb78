"""What the API does before and around the passes."""

from ..hookspecs import hookimpl
from ..pipeline import Pass
from .build import DUMP_FORMATS, build_package, check_dump, dump
from .fidelity import MeasureFidelity, measuring_against
from .hold_aside import HoldAside
from .integer_inputs import kept_types
from .passes import Decompose, ImportRelax, Lower
from .plan import Options, plan_passes, whole_preset, with_settings, within_flash
from .source import read_source, samples_for, source_of

__all__: list[str] = []


@hookimpl
def hptq_passes() -> list[type[Pass]]:
    return [ImportRelax, Decompose, HoldAside, MeasureFidelity, Lower]

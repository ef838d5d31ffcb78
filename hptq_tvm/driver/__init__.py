"""What the API does before and around the passes."""

from ..hookspecs import hookimpl
from ..pipeline import Pass
from ._build import build_package
from ._dump import DUMP_FORMATS, check_dump, dump
from ._options import Options, within_flash
from ._passes import ImportRelax, Lower, MeasureFidelity
from ._plan import plan_passes, whole_preset, with_settings
from ._source import read_source, samples_for

__all__: list[str] = []


@hookimpl
def hptq_passes() -> list[type[Pass]]:
    return [ImportRelax, MeasureFidelity, Lower]

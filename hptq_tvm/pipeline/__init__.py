"""Passes, pipeline text, and the machinery that runs them."""

from ._instruments import Instruments
from ._levels import check_order
from ._options import format_value, options_of
from ._pass import Pass
from ._presets import Placement, float_part, preset_passes
from ._reproducer import PassFailure
from ._run import run_passes
from ._samples import calibrating_on, calibration_samples, has_calibration_samples
from ._text import configured, find_pass, parse_pipeline

__all__ = [
    "Instruments",
    "Pass",
    "PassFailure",
    "Placement",
    "calibrating_on",
    "calibration_samples",
    "parse_pipeline",
    "preset_passes",
    "run_passes",
]

"""Passes, pipeline text, and the machinery that runs them."""

from .base import Pass, check_order, format_value, options_of
from .instruments import Instruments
from .presets import Placement, float_part, preset_passes
from .run import PassFailure, run_passes
from .samples import (
    calibrating_on,
    calibration_samples,
    fitting_samples,
    held_aside_samples,
    in_roles_of,
)
from .text import configured, find_pass, parse_pipeline

__all__ = [
    "Instruments", "Pass", "PassFailure", "Placement", "calibrating_on", "calibration_samples",
    "fitting_samples", "held_aside_samples", "in_roles_of", "parse_pipeline", "preset_passes",
    "run_passes",
]  # fmt: skip

"""Passes, pipeline text, and the machinery that runs them."""

from ._pass import Pass
from ._samples import calibrating_on, calibration_samples, has_calibration_samples

__all__ = ["Pass", "calibrating_on", "calibration_samples", "has_calibration_samples"]

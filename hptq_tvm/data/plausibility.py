"""Warnings about calibration samples that are valid but unlikely to be what the user meant."""

import hashlib

from ..errors import warn
from .samples import Samples

FEW_SAMPLES = 32  # a higher bar would warn of more sets that calibrate well enough
_INSPECTED = 64  # about this many, evenly spaced, are read: more would cost decoding time


def check_calibration(samples: Samples) -> None:
    """Warn if the samples are few, or if an input's are mostly repeats or blank."""
    if len(samples) < FEW_SAMPLES:
        _warn(
            f"Only {len(samples)} calibration sample{'s' * (len(samples) != 1)}: the thresholds "
            "may clip other inputs. A few hundred typical samples are best."
        )
    inspected = samples[:: max(1, len(samples) // _INSPECTED)]
    digests: dict[str, set[bytes]] = {name: set() for name in samples.shapes}
    blanks = dict.fromkeys(samples.shapes, 0)
    for sample in inspected:
        for name, values in sample.items():
            digests[name].add(hashlib.sha256(values.tobytes()).digest())
            blanks[name] += bool(values.size > 1 and values.min() == values.max())
    advice = "Calibrate on real, varied inputs, and check the preprocessing."
    for name in samples.shapes:
        of_input = f"calibration samples of input {name!r}"
        if len(inspected) > 1 and len(digests[name]) == 1:
            _warn(f"The {of_input} are constant: each is the same as the first. {advice}")
        elif blanks[name] > len(inspected) / 2:
            _warn(f"Most {of_input} are constant: one value fills each. {advice}")


def _warn(message: str) -> None:
    warn(message)

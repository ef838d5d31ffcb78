"""What the CPU that runs hptq can execute."""

import platform
import sys
import warnings
from functools import cache

from .target import Target

LINUX = "Linux"
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}


def machine() -> str:
    name = platform.machine().lower()
    return _MACHINES.get(name, name)


@cache
def cpu_features() -> frozenset[str]:
    """Its flags, as Linux names them. Where they cannot be found, `host` is portable C."""
    from archspec.cpu import detect

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Of Apple's processors only the model is detected, from which the flags follow.
        return frozenset(detect.detected_info().features or detect.host().features)


def missing_features(target: Target) -> list[str]:
    """What this computer lacks to run a target's code natively: its architecture, or some flags.

    It may also lack Linux, whose object format the libraries have.
    """
    if target.machine and target.machine != machine():
        return [target.machine]
    flags = [feature for feature in target.features if feature not in cpu_features()]
    is_foreign = target.llvm and "linux" in target.llvm.triple and sys.platform != "linux"
    return flags or [LINUX] * bool(is_foreign)

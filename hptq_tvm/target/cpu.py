"""What the CPU that runs hptq can execute."""

import platform
import re
from functools import cache
from pathlib import Path

from .target import Target

_MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}


def machine() -> str:
    name = platform.machine().lower()
    return _MACHINES.get(name, name)


@cache
def cpu_features() -> frozenset[str]:
    """The flags in /proc/cpuinfo. Without that file, `host` falls back to portable C."""
    try:
        text = Path("/proc/cpuinfo").read_text()
    except OSError:
        return frozenset()
    found = re.search(r"^(?:flags|Features)\s*:(.*)$", text, re.MULTILINE)
    return frozenset(found[1].split() if found else ())


def missing_features(target: Target) -> list[str]:
    """What this CPU lacks to run a target's code natively: its architecture, or some flags."""
    if target.machine and target.machine != machine():
        return [target.machine]
    return [feature for feature in target.features if feature not in cpu_features()]

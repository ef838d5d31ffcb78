"""Numbers as people read them."""

from collections.abc import Sequence

EXACT_DB = 100  # an error of 1e-5 of the signal, which float32's own rounding can add up to


def size(count: float) -> str:
    return _scaled(count, {"MiB": 2**20, "KiB": 2**10}) or f"{count:.0f} B"


def amount(count: float) -> str:
    return _scaled(count, {"G": 10**9, "M": 10**6, "k": 10**3}) or f"{count:.0f}"


def decibels(value: float) -> str:
    return "exact" if value >= EXACT_DB else f"{value:.1f} dB"


def dimensions(shape: Sequence[int]) -> str:
    return "\N{MULTIPLICATION SIGN}".join(map(str, shape)) or "scalar"


def _scaled(count: float, units: dict[str, int]) -> str | None:
    """Write `count` to three digits or more in the first unit that it reaches, if there is one."""
    for unit, factor in units.items():
        if (value := count / factor) >= 1:
            return f"{value:.3g} {unit}" if value < 100 else f"{value:.0f} {unit}"
    return None

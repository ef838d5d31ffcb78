"""Reads the values of flags."""

import math
import re
from pathlib import Path

import numpy as np

from ..errors import HptqError

# The name ends at the last colon before a bracket, so that it may hold colons itself.
_SHAPE = re.compile(r"[\s,;]*([^\[\]]*[^\[\]\s])\s*:\s*\[([^\[\]]*)\][\s,;]*")
_LENGTH = re.compile(r"\s*[0-9]{1,10}\s*")  # ten digits hold any 32-bit number


def input_shapes(text: str) -> dict[str, tuple[int, ...]]:
    """Read shapes in tvmc's form: `data:[1,3,224,224] scope/mask.1:0:[1,64]`."""
    shapes: dict[str, tuple[int, ...]] = {}
    at = 0
    while at < len(text) or not shapes:
        entry = _SHAPE.match(text, at)
        lengths = entry[2].split(",") if entry else []
        if not entry or not all(_LENGTH.fullmatch(n) and int(n) > 0 for n in lengths):
            raise HptqError(
                f"--input-shapes: {text[at:]!r} is not of the form 'name:[1,3,224,224]', with"
                " positive lengths."
            )
        if entry[1] in shapes:
            raise HptqError(f"--input-shapes gives the shape of {entry[1]!r} twice.")
        shapes[entry[1]], at = tuple(map(int, lengths)), entry.end()
    return shapes


def number(text: str) -> float:
    """A decimal, or a fraction such as 1/255."""
    top, slash, bottom = text.partition("/")
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise HptqError(f"{text!r} is not a number. Write it like 0.5 or 1/255.")
    return value


def numbers(text: str) -> tuple[float, ...]:
    return tuple(number(part) for part in text.strip("[]() ").split(","))


def constant(text: str) -> tuple[str, object]:
    """`input=16000`, `input=1,2,3` or `input=values.npy`"""
    name, _, value = text.rpartition("=")
    if not name:
        raise HptqError(f"--constant: {text!r} is not of the form INPUT=VALUE.")
    if value.lower().endswith(".npy"):
        return name, array_file(Path(value).expanduser())
    return name, {"true": 1, "false": 0}[value.lower()] if value.lower() in (
        "true",
        "false",
    ) else numbers(value)


def array_file(path: Path) -> object:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        reason = getattr(error, "strerror", None) or "it is no .npy file of numbers"
        raise HptqError(f"--constant: cannot read {path}: {reason}.") from None


def count(text: str) -> int:
    if not _LENGTH.fullmatch(text) or int(text) < 1:
        raise HptqError(f"{text!r} is not a count. Give a whole number from 1 up.")
    return int(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def assignment(text: str) -> tuple[str, str]:
    """`pass.option=value`"""
    key, equals, value = text.partition("=")
    if not equals:
        raise HptqError(f"{text!r} is not of the form pass.option=value.")
    return key.strip(), value.strip()


def state(text: str) -> tuple[str, str]:
    """`input=output`"""
    start, _, end = (part.strip() for part in text.partition("="))
    if not (start and end):
        raise HptqError(f"{text!r} is not of the form INPUT=OUTPUT.")
    return start, end


def layer_assignment(text: str) -> tuple[str, str, str]:
    """`layers:pass.option=value`, where the layers' name may hold colons."""
    target, _, value = text.rpartition("=")
    layers, _, key = target.rpartition(":")
    if not layers:
        raise HptqError(f"{text!r} is not of the form LAYERS:pass.option=value.")
    return layers, key.strip(), value.strip()

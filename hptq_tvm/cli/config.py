"""`--config FILE`: a whole build in TOML, under the names of the flags."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import plugins
from ..data import Bytes, ResizeMode, Schema, read_toml
from ..errors import HptqError
from ..pipeline import configured, find_pass, format_value
from .values import array_file

VERSION = 1
KEYS: dict[str, Any] = {
    "model": str,
    "calibration": str,
    "target": str,
    "output": str,
    "name": str,
    "format": str,
    "classes": str,
    "plugins": tuple[str, ...],
    "preset": str,
    "pass_pipeline": str,
    "disabled_passes": tuple[str, ...],
    "input_shapes": Mapping[str, tuple[int, ...]],
    "outputs": tuple[str, ...],
    "constants": Mapping[str, Any],
    "states": Mapping[str, str],
    "sample_rate": int,
    "hop": int,
    "resize": ResizeMode,
    "antialias": bool,
    "scale": float,
    "mean": tuple[float, ...],
    "std": tuple[float, ...],
    "bgr": bool,
    "min_sqnr": float,
    "max_flash": Bytes,
    "passes": Mapping[str, Any],
    "layers": Mapping[str, Mapping[str, Any]],
}


def read_config(path: Path) -> dict[str, Any]:
    """Read the file's values under the flags' names. Its paths are relative to its folder."""
    schema, table = Schema(path), read_toml(path)
    schema.version(table, VERSION)
    values = schema.table(KEYS, table)
    for key in {"model", "calibration", "output", "classes"} & values.keys():
        values[key] = str(path.parent / Path(values[key]).expanduser())
    if values.get("target", "").lower().endswith(".toml"):
        values["target"] = str(path.parent / values["target"])
    requests = values.get("plugins", ())
    values["plugins"] = [str(path.parent / r) if r.endswith(".py") else r for r in requests]
    with plugins.using(*plugins.requests(), *values["plugins"]):
        values["pass_config"] = _pass_options(schema, values.pop("passes", {}), ("passes",))
        values["layer_config"] = [
            (layers, key, value)
            for layers, entries in values.pop("layers", {}).items()
            for key, value in _pass_options(schema, entries, ("layers", layers))
        ]
    values["constants"] = [
        (name, array_file(path.parent / value) if isinstance(value, str) else value)
        for name, value in values.get("constants", {}).items()
    ]
    values["states"] = list(values.get("states", {}).items())
    values["input_shapes"] = [values.get("input_shapes", {})]
    return values


def _pass_options(
    schema: Schema, table: Mapping[str, Any], keys: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Flatten `pass.option = value` entries, and check each here, where its line is known."""
    flat = []
    for key, entry in table.items():
        name, _, quoted_option = key.partition(".")
        for option, value in (entry if isinstance(entry, dict) else {quoted_option: entry}).items():
            text = value if isinstance(value, str) else format_value(value)
            where = (*keys, key, option) if isinstance(entry, dict) else (*keys, key)
            with schema.locating(*where):
                if not option:
                    raise HptqError(f"{key!r} is not of the form pass.option.")
                configured(find_pass(name)(), {option: text})
            flat.append((f"{name}.{option}", text))
    return flat

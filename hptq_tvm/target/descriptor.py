"""Reads target descriptors."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_type_hints

from .. import plugins
from ..data import Schema, read_toml
from ..errors import HptqError, suggestion
from .cpu import LINUX, missing_features
from .target import Llvm, Sections, Target, Toolchain

VERSION = 1
_TABLES = {"llvm": Llvm, "toolchain": Toolchain, "sections": Sections}
_FIELDS = get_type_hints(Target, include_extras=True)
_KEYS = {**_FIELDS, "extends": str, "variants": tuple[str, ...]}
_NOT_LINUX = (
    "The kernels with vector instructions are built for Linux alone. So this package is portable"
    " C, which gives the same results many times more slowly."
)


def target_names() -> list[str]:
    """The targets that the plugins describe."""
    return sorted(plugins.offers("hptq_targets"))


def load_target(target: str | os.PathLike[str] | Target) -> Target:
    """A target by its name, or from the path of a descriptor."""
    if isinstance(target, Target):
        return target
    return _build(_read(_locate(os.fspath(target), Path()), ()))


def from_dict(data: Any, where: Path = Path("manifest.json")) -> Target:
    """Undo `dataclasses.asdict`, by which a manifest holds its target. Errors name `where`."""
    values = Schema(where).table(_FIELDS, data, ("target",))
    if "name" not in values:
        raise HptqError(f"{where}: its target has no name.")
    return _build(values)


def _build(values: Mapping[str, Any]) -> Target:
    tables = {
        key: kind(**values[key]) for key, kind in _TABLES.items() if values.get(key) is not None
    }
    return Target(**{**values, **tables})


def _locate(name: str, folder: Path) -> Path:
    known = plugins.offers("hptq_targets")
    if name.lower() in known:
        return Path(known[name.lower()].value)
    if name.lower().endswith(".toml") or os.path.isfile(folder / name):  # noqa: PTH113 (never raises)
        return folder / name
    raise HptqError(f"Unknown target {name!r}. {suggestion(name, known)} `hptq targets` lists all.")


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    """A descriptor's keys, laid over those of the one that it extends."""
    schema, table = Schema(path), read_toml(path)
    schema.version(table, VERSION)
    own = schema.table(_KEYS, table)
    if not own:
        raise HptqError(
            f"{path}: this descriptor is empty. Start it with `version = 1` and a line such as"
            ' `extends = "cortex-m4"`.'
        )
    _check(schema, own)

    def inherited(key: str, name: str) -> dict[str, Any]:
        with schema.locating(key):
            parent = _locate(name, path.parent)
        if parent.resolve() in (*children, path.resolve()):
            raise schema.error((key,), f"{name!r} leads back to this file.")
        return _read(parent, (*children, path.resolve()))

    base: dict[str, Any] = {}
    if "extends" in own:
        base = inherited("extends", own.pop("extends"))
    elif "variants" in own:
        base = _first_runnable(inherited("variants", name) for name in own.pop("variants"))
        if not base:
            raise schema.error(("variants",), "this CPU can run none of the variants.")
    if "variants" in own:
        raise schema.error(("variants",), "give `extends` or `variants`, not both.")
    return _overlay(base, {"name": path.stem, **own})


def _first_runnable(variants: Iterable[dict[str, Any]]) -> dict[str, Any]:
    note: dict[str, str] = {}
    for variant in variants:
        if not (missing := missing_features(_build(variant))):
            return variant | note
        if missing == [LINUX]:
            note = {"note": _NOT_LINUX}
    return {}


def _overlay(base: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge by key, and toolchain flags add up, since the later of two flags wins."""
    merged = {**base, **own}
    for key in (*_TABLES, "runner"):
        if base.get(key) and key in own:
            merged[key] = {**base[key], **own[key]}
    if flags := base.get("toolchain", {}).get("flags"):
        added = own.get("toolchain", {}).get("flags", ())
        merged["toolchain"] = {**merged["toolchain"], "flags": (*flags, *added)}
    return merged


def _check(schema: Schema, own: Mapping[str, Any]) -> None:
    alignment = own.get("alignment", 4)
    if not 4 <= alignment <= 4096 or alignment & (alignment - 1):  # from an int32 to a page
        raise schema.error(("alignment",), "alignment must be a power of two from 4 to 4096.")
    for key, name in own.get("sections", {}).items():
        if not re.fullmatch(r"[\w.$]*", name, re.ASCII):
            raise schema.error(("sections", key), f"{name!r} is not the name of a linker section.")
    for name in own.get("kernels", ()):
        with schema.locating("kernels"):
            plugins.find("hptq_kernels", name, "kernel set")
    if "kind" in own.get("runner", {}):
        with schema.locating("runner", "kind"):
            plugins.find("hptq_runners", str(own["runner"]["kind"]), "runner")

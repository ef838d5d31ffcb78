"""The built-in targets: their descriptors, kernels and boards."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hptq_tvm.hookspecs import hookimpl

if TYPE_CHECKING:
    from hptq_tvm.backend import KernelFactory
    from hptq_tvm.pipeline import Pass, Placement
    from hptq_tvm.target import Runner

__all__: list[str] = []


def _gather(table: str) -> dict[str, Any]:
    here = Path(__file__).parent
    families = [f for f in ("native", "simd", "mcu") if (here / f / "__init__.py").exists()]
    tables = [getattr(import_module(f"{__name__}.{family}"), table, {}) for family in families]
    return {name: value for entries in tables for name, value in entries.items()}


@hookimpl
def hptq_targets() -> list[Path]:
    return sorted((Path(__file__).parent / "descriptors").glob("*.toml"))


@hookimpl
def hptq_kernels() -> Mapping[str, KernelFactory]:
    return _gather("KERNELS")


@hookimpl
def hptq_runners() -> Mapping[str, Runner]:
    return _gather("RUNNERS")


@hookimpl
def hptq_passes() -> list[type[Pass]]:
    from .mcu._prune_channels import PruneChannels

    return [PruneChannels]


@hookimpl
def hptq_placements() -> list[Placement]:
    from hptq_tvm.pipeline import Placement

    return [Placement("lower,prune-channels", preset="best")]

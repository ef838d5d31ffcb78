"""The built-in targets: their descriptors, kernels and boards."""

from collections.abc import Mapping
from pathlib import Path

from hptq_tvm.backend import KernelFactory
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.target import Runner

from . import mcu, native, simd

__all__: list[str] = []


@hookimpl
def hptq_targets() -> list[Path]:
    return sorted((Path(__file__).parent / "descriptors").glob("*.toml"))


@hookimpl
def hptq_kernels() -> Mapping[str, KernelFactory]:
    return simd.KERNELS | mcu.KERNELS


@hookimpl
def hptq_runners() -> Mapping[str, Runner]:
    return native.RUNNERS | simd.RUNNERS | mcu.RUNNERS

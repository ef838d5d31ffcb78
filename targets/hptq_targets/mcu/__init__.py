"""Kernels and emulated boards for Cortex-M and RISC-V. Importing this loads no TVM."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from . import emulators

if TYPE_CHECKING:
    from hptq_tvm.backend import Kernel, KernelFactory, KernelRequest
    from hptq_tvm.target import Runner

__all__ = ["KERNELS", "RUNNERS"]


def _kernel(instruction_set: str, request: KernelRequest) -> Kernel | None:
    from .select import select_kernel

    return select_kernel(instruction_set, request)


KERNELS: dict[str, KernelFactory] = {
    name: partial(_kernel, name)
    for name in ("scalar-8", "scalar-14", "scalar-31", "thumb1", "dsp", "helium")
}
RUNNERS: dict[str, Runner] = {
    "qemu-cortex-m": emulators.cortex_m,
    "qemu-riscv32": emulators.riscv32,
}

"""Kernels and emulated boards for Cortex-M and RISC-V. Importing this loads no TVM."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import _boards

if TYPE_CHECKING:
    from hptq_tvm.backend import KernelFactory
    from hptq_tvm.target import Runner

__all__ = ["KERNELS", "RUNNERS"]

KERNELS: dict[str, KernelFactory] = {}
RUNNERS: dict[str, Runner] = {"qemu-cortex-m": _boards.cortex_m, "qemu-riscv32": _boards.riscv32}

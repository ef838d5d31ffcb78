"""Vector kernels for x86-64 and Cortex-A, and the board that runs the latter under QEMU."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from hptq_tvm.errors import HptqError

from .emulators import virt_board

if TYPE_CHECKING:
    from hptq_tvm.backend import Kernel, KernelFactory, KernelRequest
    from hptq_tvm.target import Runner

__all__ = ["KERNELS", "RUNNERS"]


def _kernel(isa: str, request: KernelRequest) -> Kernel | None:
    from .select import ISAS, select_kernel

    if request.target.llvm is None or request.target.alignment < 8:
        raise HptqError(
            f"target {request.target.name}: the kernel set {isa!r} needs an [llvm] table and an "
            "`alignment` of at least 8. Extend a built-in target, and keep those."
        )
    return select_kernel(ISAS[isa], request)


KERNELS: dict[str, KernelFactory] = {
    isa: partial(_kernel, isa)
    for isa in ("avx2", "vnni", "vbmi", "armv7", "neon", "dotprod", "i8mm")
}
RUNNERS: dict[str, Runner] = {"virt": virt_board}

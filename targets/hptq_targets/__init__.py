"""The built-in targets: their descriptors, kernels and boards."""

from functools import partial
from pathlib import Path

from hptq_tvm.backend import KernelFactory
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.target import Runner

from .mcu.emulators import cortex_m, riscv32
from .native import native_board
from .simd.emulators import virt_board

__all__: list[str] = []


@hookimpl
def hptq_targets() -> list[Path]:
    return sorted((Path(__file__).parent / "descriptors").glob("*.toml"))


@hookimpl(specname="hptq_targets", trylast=True)
def hptq_parts() -> list[Path]:
    """A vendor's plugin may describe a part of the same name, and then has the say."""
    return sorted((Path(__file__).parent / "descriptors" / "parts").glob("*.toml"))


@hookimpl
def hptq_kernels() -> dict[str, KernelFactory]:
    from .mcu import select as mcu
    from .simd import select as simd

    vector = {name: partial(simd.select_kernel, isa) for name, isa in simd.ISAS.items()}
    scalar = {name: partial(mcu.select_kernel, isa) for name, isa in mcu.INSTRUCTION_SETS.items()}
    return {**vector, **scalar}


@hookimpl
def hptq_runners() -> dict[str, Runner]:
    emulated = {"virt": virt_board, "qemu-cortex-m": cortex_m, "qemu-riscv32": riscv32}
    return {"native": native_board, **emulated}

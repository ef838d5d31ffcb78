"""Runs Cortex-A packages on QEMU's `virt` machine, where instructions can be counted."""

from pathlib import Path

from hptq_tvm.errors import HptqError
from hptq_tvm.target import Board, Target

_SOURCES = Path(__file__).with_name("virt")
#: RAM starts at 0x40000000, where QEMU puts its device tree.
_LINK = ("-static", "-no-pie", "-nostdlib", "-Wl,-Ttext-segment=0x40200000", "-lgcc")
_COMPILE = ("-ffreestanding", "-fno-stack-protector", "-U_FORTIFY_SOURCE")
_MACHINE = ("-machine", "virt", "-m", "1024", "-nodefaults", "-display", "none")
_COUNTING = ("-icount", "shift=0,sleep=off", "-semihosting-config", "enable=on,target=native")


def virt_board(target: Target) -> Board:
    """The descriptor's `runner.cpu` names the core that QEMU emulates."""
    cpu = target.runner.get("cpu")
    if not isinstance(cpu, str) or target.llvm is None:
        raise HptqError(
            f"target {target.name}: the runner 'virt' needs an [llvm] table and `runner.cpu`. "
            "Extend a Cortex-A target, which has both."
        )
    wide = target.llvm.triple.startswith("aarch64")
    emulator = "qemu-system-aarch64" if wide else "qemu-system-arm"
    return Board(
        sources=(_SOURCES / ("aarch64.S" if wide else "armv7.S"), _SOURCES / "board.c"),
        flags=(*_COMPILE, *_LINK),
        launcher=(emulator, *_MACHINE, "-cpu", cpu, *_COUNTING, "-kernel"),
        packages=("qemu-system-arm",),
        clock="instructions",
    )

"""Emulated boards that run a package and count its instructions."""

from dataclasses import dataclass
from pathlib import Path

from hptq_tvm.errors import HptqError
from hptq_tvm.target import Board, Target

_SOURCES = Path(__file__).parent / "boards"
_MIB = 1 << 20
_QEMU_OPTIONS = (
    *("-display", "none", "-monitor", "none", "-serial", "none"),
    *("-semihosting-config", "enable=on,target=native"),
    *("-icount", "shift=0"),
    "-kernel",
)


@dataclass(frozen=True)
class _MemoryMap:
    """The facts of a board that QEMU models, which the start-up code and the linker need."""

    #: The processor starts at `boot`, and the largest memory at `origin`.
    boot: int
    origin: int
    size: int
    #: An MPS board has counters in its FPGA, at this address and with this rate.
    counters: int = 0
    hertz: int = 0

    def link_flags(self) -> tuple[str, ...]:
        symbols = {"board_boot": self.boot, "board_memory": self.origin, "board_size": self.size}
        definitions = (f"-Wl,--defsym={name}={value:#x}" for name, value in symbols.items())
        return ("-nostartfiles", *definitions, "-T", str(_SOURCES / "board.ld"))


_MPS = {
    "mps2-an385": _MemoryMap(0, 0x2100_0000, 16 * _MIB, 0x4002_8000, 25_000_000),
    "mps2-an386": _MemoryMap(0, 0x2100_0000, 16 * _MIB, 0x4002_8000, 25_000_000),
    "mps2-an500": _MemoryMap(0, 0x6000_0000, 16 * _MIB, 0x4002_8000, 25_000_000),
    "mps2-an505": _MemoryMap(0x1000_0000, 0x8000_0000, 16 * _MIB, 0x5030_2000, 20_000_000),
    "mps3-an547": _MemoryMap(0, 0x6000_0000, 256 * _MIB, 0x5930_2000, 20_000_000),
}
_VIRT = _MemoryMap(0x8000_0000, 0x8000_0000, 256 * _MIB)


def cortex_m(target: Target) -> Board:
    """The MPS board that the descriptor names as `runner.board`."""
    name = target.runner.get("board")
    if not isinstance(name, str) or name not in _MPS:
        raise HptqError(
            f"target {target.name!r}: runner.board is {name!r}. Use one of {', '.join(_MPS)}."
        )
    board = _MPS[name]
    clock = f"-DBOARD_FPGAIO={board.counters:#x}u", f"-DBOARD_HERTZ={board.hertz}u"
    return Board(
        sources=(_SOURCES / "cortex_m.c", _SOURCES / "semihosting.c"),
        flags=(*clock, *board.link_flags()),
        launcher=("qemu-system-arm", "-M", name, *_QEMU_OPTIONS),
        packages=("qemu-system-arm",),
        clock="instructions",
    )


def riscv32(target: Target) -> Board:
    """QEMU's `virt` board, with no firmware."""
    machine = ("-M", "virt", "-bios", "none", "-m", f"{_VIRT.size // _MIB}M")
    return Board(
        sources=(_SOURCES / "riscv.c", _SOURCES / "semihosting.c"),
        flags=_VIRT.link_flags(),
        launcher=("qemu-system-riscv32", *machine, *_QEMU_OPTIONS),
        packages=("qemu-system-misc",),
        clock="instructions",
    )

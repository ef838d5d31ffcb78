"""A target, as its descriptor states it. Each field is a key, and each nested class a table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ..data import Bytes


@dataclass(frozen=True)
class Llvm:
    """Makes the kernels LLVM objects in a static library. Without it they are C99."""

    triple: str = ""
    cpu: str = ""
    attributes: tuple[str, ...] = ()


def is_aarch64(llvm: Llvm) -> bool:
    return llvm.triple.startswith(("aarch64", "arm64"))


@dataclass(frozen=True)
class Toolchain:
    cc: str = "cc"
    flags: tuple[str, ...] = ()
    #: The Debian packages that hold it, for the message when it is missing.
    packages: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sections:
    """Linker sections; an empty name leaves the choice to the compiler."""

    code: str = ""
    constants: str = ""
    arena: str = ""


@dataclass(frozen=True)
class Target:
    name: str
    description: str = ""
    #: Kernel sets, in the order in which they are asked.
    kernels: tuple[str, ...] = ()
    #: Where the code runs natively: `platform.machine()`, and the CPU's flags as Linux names them.
    machine: str = ""
    features: tuple[str, ...] = ()
    #: What the memory plan and the kernels should favour where the two conflict.
    optimize: Literal["speed", "memory"] = "memory"
    #: Whether the C API can share a layer's work among threads.
    threads: bool = False
    #: Bytes that the model may use; None is no limit.
    ram: Bytes | None = None
    flash: Bytes | None = None
    #: The arena, and every tensor and constant, starts at a multiple of this many bytes.
    alignment: int = 4
    llvm: Llvm | None = None
    toolchain: Toolchain = Toolchain()
    sections: Sections = Sections()
    #: `kind` names a runner, which reads the other keys.
    runner: Mapping[str, Any] = field(default_factory=dict)
    #: What the summary of a compile tells of this target.
    note: str = ""


@dataclass(frozen=True)
class Board:
    """How to make a package into a program for a target, and start it.

    `hptq run` compiles its harness with the package and `sources`, by the target's toolchain,
    and starts the program in an empty folder that holds `input.bin`. The sources implement
    `hptq_board.h`, which is on the include path.
    """

    sources: tuple[Path, ...]
    #: For compiling and linking, after the toolchain's own flags and after the files.
    flags: tuple[str, ...] = ()
    #: The command that comes before the program's path; empty to start it directly.
    launcher: tuple[str, ...] = ()
    #: The Debian packages that hold the launcher.
    packages: tuple[str, ...] = ()
    #: What `hptq_board_clock` counts.
    clock: Literal["nanoseconds", "instructions"] = "nanoseconds"


Runner = Callable[[Target], Board]

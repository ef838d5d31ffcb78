"""Runs a package as a program on this machine."""

import sys
from pathlib import Path

from hptq_tvm.target import Board, Target

_SOURCES = Path(__file__).parent


def native_board(target: Target) -> Board:
    if sys.platform == "win32":
        return Board(sources=(_SOURCES / "process.c", _SOURCES / "windows.c"))
    # Binding a symbol at its first call would count as the model's time and stack.
    binding = ("-Wl,-z,now",) if sys.platform == "linux" else ()
    return Board((_SOURCES / "process.c", _SOURCES / "posix.c"), flags=("-pthread", *binding))

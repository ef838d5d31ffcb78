"""Runs a package as a POSIX program on this machine."""

import sys
from pathlib import Path

from hptq_tvm.target import Board, Target


def native_board(target: Target) -> Board:
    # Binding a symbol at its first call would count as the model's time and stack.
    binding = ("-Wl,-z,now",) if sys.platform == "linux" else ()
    return Board(sources=(Path(__file__).with_name("posix.c"),), flags=("-pthread", *binding))

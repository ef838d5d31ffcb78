"""Target descriptors, and what a runner gives. Nothing here loads TVM."""

from ._target import Board, Llvm, Runner, Sections, Target, Toolchain

__all__ = ["Board", "Llvm", "Runner", "Sections", "Target", "Toolchain"]

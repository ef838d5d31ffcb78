"""Target descriptors, and what a runner gives. Nothing here loads TVM."""

from .cpu import LINUX, cpu_features, missing_features
from .descriptor import from_dict, load_target, target_names
from .target import Board, Llvm, Runner, Sections, Target, Toolchain, is_aarch64

__all__ = [
    "Board", "Llvm", "Runner", "Sections", "Target", "Toolchain", "load_target", "target_names",
]  # fmt: skip

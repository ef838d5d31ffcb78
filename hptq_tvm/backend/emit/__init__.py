"""Writes the code of a planned network: kernels as C99 or LLVM objects, a driver and a header."""

from .assemble import emit
from .llvm import listing

__all__ = ["emit", "listing"]

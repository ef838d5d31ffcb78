"""Writes the code of a planned network: kernels as C99 or LLVM objects, a driver and a header."""

from ._assemble import emit
from ._llvm import listing

__all__ = ["emit", "listing"]

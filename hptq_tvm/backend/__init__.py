"""From an integer graph to code. Only `build` and the module `tir` load TVM."""

from ._build import build, listing
from ._kernel import Kernel, KernelFactory, KernelRequest, Operands
from ._program import LayerFacts, Program

__all__ = ["Kernel", "KernelFactory", "KernelRequest", "Operands"]

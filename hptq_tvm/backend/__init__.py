"""From an integer graph to code. Only `build` and the module `tir` load TVM."""

from .compiler import build, listing
from .kernel import Kernel, KernelFactory, KernelRequest, Operands
from .program import LayerFacts, Program

__all__ = ["Kernel", "KernelFactory", "KernelRequest", "Operands"]

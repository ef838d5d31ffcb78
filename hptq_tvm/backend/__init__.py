"""From an integer graph to code. Only `build` and the module `tir` load TVM."""

from ._kernel import Kernel, KernelFactory, KernelRequest, Operands

__all__ = ["Kernel", "KernelFactory", "KernelRequest", "Operands"]

"""From an integer graph to code. TVM is loaded only when code is generated."""

from .compiler import build
from .kernel import Kernel, KernelFactory, KernelRequest, Operands
from .layers import LayerFacts, Program
from .products import Multiplier, Panel
from .state import self_test_steps

__all__ = ["Kernel", "KernelFactory", "KernelRequest", "Multiplier", "Operands", "Panel"]

"""Hands each node to its loop nest."""

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest

from .activations import tuned
from .channelwise import channelwise_kernel
from .dense import dense_kernel
from .instruction_sets.dsp import Dsp
from .instruction_sets.helium import Helium
from .instruction_sets.scalar import Scalar
from .instruction_sets.thumb1 import Thumb1
from .microkernels import InstructionSet, Tile

# Descriptors list these names under `kernels`. The number in the name of a scalar set is that of
# the registers which its tiles are made to fill.
INSTRUCTION_SETS: dict[str, InstructionSet] = {
    "scalar-8": Scalar(dense=Tile((2, 1), 1), vector=2, depthwise=Tile((1,), 2), product=(1, 3)),
    "scalar-14": Scalar(dense=Tile((3, 1), 2), vector=8, depthwise=Tile((2, 1), 2), product=(2, 3)),
    "scalar-31": Scalar(dense=Tile((3, 1), 4), vector=8, depthwise=Tile((4, 1), 2), product=(4, 4)),
    "thumb1": Thumb1(),
    "dsp": Dsp(),
    "helium": Helium(),
}


def select_kernel(isa: InstructionSet, request: KernelRequest) -> Kernel | None:
    node = request.node
    if request.target.llvm is not None or request.target.alignment % 4:
        return None  # microkernels are C and assembly, and read their constants by the word
    if isinstance(node, ir.IntConv) and (node.groups == 1 or not node.is_depthwise):
        return dense_kernel(isa, request)
    if kernel := channelwise_kernel(isa, request):
        return kernel
    kernel = tuned(request, isa.multiplier, isa.lanes)
    return kernel and isa.completed(kernel)

"""Picks the loop nest for a node."""

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest
from hptq_tvm.errors import HptqError

from .bytewise import ByteNest, BytePlan, byte_plans
from .conv import ConvNest
from .conv_plan import conv_plans
from .depthwise import DepthwiseNest
from .elementwise import elementwise_kernel
from .isa import Isa
from .matmul import VectorMultiplier
from .move import move_kernel
from .neon import Armv7, DotProduct, I8mm, Neon
from .pool import PoolNest
from .resize import resize_kernel
from .softmax import SoftmaxNest
from .winograd import winograd_kernel
from .x86 import Avx2, Vbmi, Vnni

ISAS: dict[str, Isa] = {
    isa.name: isa for isa in (Avx2(), Vnni(), Vbmi(), Armv7(), Neon(), DotProduct(), I8mm())
}


def select_kernel(isa: Isa, request: KernelRequest) -> Kernel | None:
    if request.target.llvm is None or request.target.alignment < 8:
        raise HptqError(
            f"target {request.target.name}: the kernel set {isa.name!r} needs an [llvm] table and"
            " an `alignment` of at least 8. Extend a built-in target, and keep those."
        )
    match request.node:
        case ir.IntConv() if request.node.is_depthwise:
            return DepthwiseNest(isa, request).kernel()
        case ir.IntConv():
            return _dense_kernel(isa, request.node, request)
        case ir.IntMap() | ir.IntBinary():
            return elementwise_kernel(isa, request)
        case ir.IntPool():
            return PoolNest(isa, request).kernel()
        case ir.IntResize():
            return resize_kernel(isa, request)
        case ir.IntSoftmax() if request.output.channels >= isa.lanes:
            return SoftmaxNest(isa, request).kernel()
        case ir.IntMatMul() | ir.IntAttention():
            return request.node.kernel(request, VectorMultiplier.of(isa))
        case ir.IntMove():
            return move_kernel(isa, request)
    return None


def _dense_kernel(isa: Isa, node: ir.IntConv, request: KernelRequest) -> Kernel:
    """Take the method and the tile that a simple model of the core finds fastest."""
    plans = conv_plans(isa, node, request.inputs[0], request.output)
    best = usual = min(plans, key=lambda plan: plan.cycles())
    if dot := isa.saturating_dot(request.inputs[0].grid.dtype):
        best = min([usual, *byte_plans(plans, dot)], key=lambda plan: plan.cycles())
    nest = ByteNest if isinstance(best, BytePlan) else ConvNest
    return winograd_kernel(usual, best.cycles(), request) or nest(best, request).kernel()

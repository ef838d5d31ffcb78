"""Picks the loop nest for a node."""

from __future__ import annotations

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest

from ._conv import conv_kernel
from ._depthwise import depthwise_kernel
from ._elementwise import elementwise_kernel
from ._isa import Isa
from ._move import move_kernel
from ._neon import Armv7, DotProduct, I8mm, Neon
from ._pool import pool_kernel
from ._resize import resize_kernel
from ._softmax import softmax_kernel
from ._x86 import Avx2, Vbmi, Vnni

ISAS: dict[str, Isa] = {
    isa.name: isa for isa in (Avx2(), Vnni(), Vbmi(), Armv7(), Neon(), DotProduct(), I8mm())
}


def select_kernel(isa: Isa, request: KernelRequest) -> Kernel | None:
    match request.node:
        case ir.IntConv() if request.node.is_depthwise:
            return depthwise_kernel(isa, request)
        case ir.IntConv():
            return conv_kernel(isa, request)
        case ir.IntMap() | ir.IntBinary():
            return elementwise_kernel(isa, request)
        case ir.IntPool():
            return pool_kernel(isa, request)
        case ir.IntResize():
            return resize_kernel(isa, request)
        case ir.IntSoftmax():
            return softmax_kernel(isa, request)
        case ir.IntMove():
            return move_kernel(isa, request)
    return None

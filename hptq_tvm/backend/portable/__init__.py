"""A kernel for every integer operator, on any target."""

from __future__ import annotations

from ... import ir
from ..kernel import Kernel, KernelRequest
from .dense import dense
from .elementwise import binary, elementwise
from .move import constant, move
from .reductions import argmax, softmax
from .windows import depthwise, pool, resize

__all__ = ["portable_kernel"]


def portable_kernel(request: KernelRequest) -> Kernel:
    match node := request.node:
        case ir.IntConv():
            return depthwise(node, request) if node.is_depthwise else dense(node, request)
        case ir.IntMap():
            return elementwise(node, request)
        case ir.IntBinary():
            return binary(node, request)
        case ir.IntPool():
            return pool(node, request)
        case ir.IntResize():
            return resize(node, request)
        case ir.IntSoftmax():
            return softmax(node, request)
        case ir.IntArgMax():
            return argmax(node, request)
        case ir.IntMove():
            return move(node, request)
        case ir.IntConstant():
            return constant(node, request)
    raise TypeError(f"{node.op} is not an integer operator")

"""Hands each node to its loop nest."""

from __future__ import annotations

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest

from .channelwise import channelwise_kernel
from .dense import dense_kernel
from .instruction_sets import INSTRUCTION_SETS


def select_kernel(instruction_set: str, request: KernelRequest) -> Kernel | None:
    isa, node = INSTRUCTION_SETS[instruction_set], request.node
    if request.target.llvm is not None or request.target.alignment % 4:
        return None  # the steps are C and assembly, and read their constants by the word
    if isinstance(node, ir.IntConv) and (node.groups == 1 or not node.is_depthwise):
        return dense_kernel(isa, request)
    return channelwise_kernel(isa, request)

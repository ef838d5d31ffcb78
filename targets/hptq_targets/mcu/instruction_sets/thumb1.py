"""Armv6-M, as in Cortex-M0+. It leaves 16-bit inputs and all but convolutions to a scalar set."""

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest

from ..loops import COPY_BLOCK
from ..microkernels import InstructionSet, Tile, is_one_pixel
from ..records import nibbles_in_words
from .assembly import requirement
from .thumb1_dense import Thumb1Dense
from .thumb1_depthwise import CHANNELS, Thumb1Depthwise


class Thumb1(InstructionSet):
    name = "thumb1"
    prelude = (requirement("defined(__thumb__)", "a Cortex-M"), COPY_BLOCK)
    nibbles = nibbles_in_words(biased=True)
    dense, channelwise = Thumb1Dense, Thumb1Depthwise

    def dense_tile(self, request: KernelRequest) -> Tile | None:
        if request.inputs[0].grid.bits > 8:
            return None
        # Six registers are free to hold sums, and pixels share a multiplication in pairs.
        return Tile((1,), 4) if is_one_pixel(request) else Tile((6, 2, 1), 1)

    def channelwise_tile(self, request: KernelRequest) -> Tile | None:
        is_suited = isinstance(request.node, ir.IntConv) and request.inputs[0].grid.bits == 8
        return Tile((1,), CHANNELS) if is_suited else None

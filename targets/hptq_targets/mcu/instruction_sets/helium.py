"""Helium, the vector extension of Cortex-M55 and M85."""

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest, tir
from hptq_tvm.backend.tir import Pointer

from ..activations import HeliumMultiplier
from ..loops import COPY_BLOCK
from ..microkernels import Dense, DenseGenerator, InstructionSet, Tile, is_one_pixel
from ..records import Nibbles
from . import helium_vector
from .helium_channelwise import CHANNELS, HeliumChannelwise
from .helium_dense import VECTOR, HeliumDense, copy_vectors
from .linkage import GNU_ASSEMBLY, requirement

_REQUIREMENT = requirement("defined(__ARM_FEATURE_MVE)", "Helium, with -mfloat-abi=hard or softfp")
_MOVES = """\
#include <arm_mve.h>

/* These move both pointers on. With intrinsics, GCC spends as much again on addresses. */
#define hptq_copy_vector(target, source) \\
  __asm__ volatile("vldrb.8 q0, [%1], #16\\n vstrb.8 q0, [%0], #16" \\
                   : "+r"(target), "+r"(source) : : "q0", "memory")
#define hptq_flip_vector(target, source) \\
  __asm__ volatile("vldrb.8 q0, [%1], #16\\n veor q0, q0, %q2\\n vstrb.8 q0, [%0], #16" \\
                   : "+r"(target), "+r"(source) : "w"(vdupq_n_u8(128)) : "q0", "memory")

HPTQ_INLINE void hptq_expand_vector(uint8_t *target, const uint8_t *source)
{
    const int8x16_t nibbles = vldrbq_s8((const int8_t *)source);
    vstrbq_s8((int8_t *)target, vshrq_n_s8(vshlq_n_s8(nibbles, 4), 4));
    vstrbq_s8((int8_t *)target + 16, vshrq_n_s8(nibbles, 4));
}"""


def _expand(target: Pointer, source: Pointer) -> None:
    tir.do(tir.call("void", "hptq_expand_vector", target, source))


def _dense(layer: Dense) -> DenseGenerator:
    return helium_vector.HeliumVector(layer) if helium_vector.suits(layer) else HeliumDense(layer)


class Helium(InstructionSet):
    name = "helium"
    overrun = VECTOR - 1  # Copies are rounded up to whole vectors.
    prelude = (_REQUIREMENT, COPY_BLOCK, _MOVES)
    needs = (GNU_ASSEMBLY,)
    nibbles = Nibbles(VECTOR, _expand)
    multiplier, lanes = HeliumMultiplier(), 4
    dense, channelwise = staticmethod(_dense), HeliumChannelwise

    def copy(self, target: Pointer, source: Pointer, size: int, aligned: bool) -> None:
        copy_vectors(target, source, size)

    def dense_tile(self, request: KernelRequest) -> Tile | None:
        return Tile((1,) if is_one_pixel(request) else (3, 1), 4)

    def channelwise_tile(self, request: KernelRequest) -> Tile | None:
        return Tile((2, 1) if isinstance(request.node, ir.IntConv) else (1,), CHANNELS)

"""The DSP extension of Cortex-M4, M7 and M33."""

from hptq_tvm.backend import KernelRequest
from hptq_tvm.backend.tir import Pointer

from ..activations import DspMultiplier
from ..loops import COPY_BLOCK, copy_words
from ..microkernels import Dense, DenseGenerator, InstructionSet, Tile, fills, pixels_of
from . import dsp_vector
from .dsp_channelwise import DspChannelwise
from .dsp_dense import DspDense
from .linkage import GNU_ASSEMBLY, requirement

# Compilers do not fold a rotation into the intrinsics for these instructions.
_WIDEN = """\
HPTQ_INLINE uint32_t hptq_{name}(uint32_t word)
{{
    uint32_t halves;
    __asm__("{instruction} %0, %1{rotation}" : "=r"(halves) : "r"(word));
    return halves;
}}"""


def _dense(layer: Dense) -> DenseGenerator:
    return dsp_vector.DspVector(layer) if dsp_vector.suits(layer) else DspDense(layer)


class Dsp(InstructionSet):
    name = "dsp"
    overrun = 3  # Copies are rounded up to whole words.
    prelude = (
        requirement("defined(__ARM_FEATURE_DSP)", "a Cortex-M with the DSP extension"),
        COPY_BLOCK,
        *(
            _WIDEN.format(name=instruction + suffix, instruction=instruction, rotation=rotation)
            for instruction in ("uxtb16", "sxtb16")
            for suffix, rotation in (("", ""), ("_odd", ", ror #8"))
        ),
    )
    needs = (GNU_ASSEMBLY,)
    # Clang forbids itself unaligned accesses by default, so there the macro tells nothing.
    needs_if_unaligned = ("defined(__ARM_FEATURE_UNALIGNED) || defined(__clang__)",)
    multiplier = DspMultiplier()
    dense, channelwise = staticmethod(_dense), DspChannelwise

    def copy(self, target: Pointer, source: Pointer, size: int, aligned: bool) -> None:
        copy_words(target, source, size, aligned)

    def dense_tile(self, request: KernelRequest) -> Tile | None:
        many = Tile((4, 1), 2)  # r2 to r9 hold sums.
        fewest = many.pixels[0] if request.inputs[0].grid.bits > 8 else 2
        is_few = pixels_of(request) < fewest and fills(request, dsp_vector.CHANNELS)
        return Tile((1,), dsp_vector.CHANNELS) if is_few else many

    def channelwise_tile(self, request: KernelRequest) -> Tile | None:
        return Tile((1,), 4)

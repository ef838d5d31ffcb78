"""Tunes the kernels of operators that have no weights to pack, such as products and norms."""

from dataclasses import dataclass, replace

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Multiplier, tir
from hptq_tvm.backend.tir import Pointer, Value

#: The portable kernels of these operators can use Helium's vectors.
_VECTORIZED = (ir.IntNorm, ir.IntEmbedding, ir.IntSoftmax, ir.IntBinary, ir.IntMap)

_SMLAD = """\
HPTQ_INLINE int32_t hptq_smlad(int32_t sum, int32_t a, int32_t b)
{
    __asm__("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
}"""


@dataclass(frozen=True)
class DspMultiplier(Multiplier):
    """Two products an instruction. Six sums, three words and three pointers fill the registers."""

    name: str = "dsp_2x3"
    rows: int = 2
    width: int = 3
    group: int = 2
    granule: int = 4
    prelude: tuple[str, ...] = (_SMLAD,)

    def fetch(self, codes: Pointer, index: int) -> Value:
        return codes.load(index, "int32", aligned=True)

    def step(self, total: Value, left: Value, right: Value) -> Value:
        return tir.call("int32", "hptq_smlad", total, left, right)


@dataclass(frozen=True)
class HeliumMultiplier(Multiplier):
    """Eight products an instruction. Its sums go to the even registers, of which six are free."""

    name: str = "helium_2x2"
    rows: int = 2
    width: int = 2
    group: int = 8
    granule: int = 8

    def fetch(self, codes: Pointer, index: int) -> Value:
        return codes.load(index, "int16x8")

    def step(self, total: Value, left: Value, right: Value) -> Value:
        return tir.call("int32", "vmladavaq_s16", total, left, right)


def tuned(request: KernelRequest, multiplier: Multiplier, lanes: int) -> Kernel | None:
    """The operator's own loops, with this inner step and with vectors of so many lanes."""
    node, request = request.node, replace(request, lanes=lanes)
    if isinstance(node, ir.IntMatMul | ir.IntAttention):
        return node.kernel(request, multiplier)
    if lanes > 1 and isinstance(node, _VECTORIZED):
        kernel = node.kernel(request)
        return replace(kernel, name=kernel.name.replace("portable", "helium"))
    return None

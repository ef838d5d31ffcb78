"""What an instruction set gives the loop nests: its instructions, and what tiles must fit.

A *step* is one multiply-accumulate on a register. Counts of cycles here and in the plans are
estimates. They only rank tiles against each other, and no output depends on them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

#: A tile's accumulators go by pixel, and then by vector of channels.
Accumulators = list[list[Value]]


@dataclass(frozen=True)
class Dot:
    """A multiply-accumulate: each 32-bit lane gains the dot product of `group` pairs."""

    name: str
    #: The types of the activations and of the weights, as the instruction takes them.
    operand: str
    weight: str
    group: int
    #: Takes accumulators, activations and weights, and gives the new accumulators.
    step: Callable[[Value, Value, Value], Value]
    #: Cycles for each step, and the registers that it needs for itself.
    cycles: float = 1
    temporaries: int = 0
    #: How many groups of a pixel one load should fetch, where the step can pick one by its lane.
    groups_a_load: int = 1
    #: Whether a step is a 2 x 2 matrix product: two pixels by two channels.
    pairs: bool = False
    #: 2 where 16-bit codes are staged as two planes, of their low bytes and of their high bytes.
    #: Each plane then has its own accumulators, as if it were a pixel.
    planes: int = 1


def accumulate(intrinsic: str, total: Value, x: Value, w: Value) -> Value:
    return tir.intrinsic(tir.dtype_of(total), intrinsic, total, x, w)


class Isa(ABC):
    """The steps that need a particular instruction. All else is plain vector arithmetic."""

    name: str
    #: 32-bit lanes of a register.
    lanes: int
    registers: int
    #: Cycles for each load, and from one step to the next on the same accumulator.
    load_cycles: float
    latency: float = 4
    #: The share of the loads' time that arithmetic does not hide.
    exposed: float = 0.25
    #: Cycles to move one of several addresses on, where a load cannot add an index to it.
    address_cycles: float = 0
    #: A loop nest counts on this much of each data cache, and leaves the rest to other data.
    l1_bytes: int = 24 << 10
    l2_bytes: int = 128 << 10
    #: One permute reads this many entries. Beyond `most_permuted`, plain loads are used instead.
    permute_entries: int = 0
    most_permuted: int = 0

    @property
    def width(self) -> int:
        """Bytes of a register."""
        return 4 * self.lanes

    @abstractmethod
    def dot(self, dtype: str) -> Dot:
        """The step for activations of this type, with a pixel's group in every lane."""

    def dense_dots(self, dtype: str, weight_shape: tuple[int, ...]) -> list[Dot]:
        """The steps among which the cost model chooses for a dense layer."""
        return [self.dot(dtype)]

    def saturating_dot(self, dtype: str) -> Dot | None:
        """A faster step that is exact only for some weights. See `slots.py`."""
        return None

    def shuffle_bytes(self, codes: Value, order: Value) -> Value:
        """Pick each byte from its own 16. A set with a `saturating_dot` has this too."""
        raise NotImplementedError

    def lanewise_dot(self, dtype: str) -> Dot:
        """The step for activations that differ from lane to lane."""
        return self.dot(dtype)

    @abstractmethod
    def narrow(self, vectors: Sequence[Value], dtype: str) -> Value:
        """The lanes of four int32 or two int16 registers, in order, saturated to a smaller type."""

    def permute(self, table: Pointer, entries: int, index: Sequence[Value]) -> Value:
        """A register of bytes from a table that is padded to a multiple of `permute_entries`.

        `index` holds the low bytes of the indices and, beyond 256 entries, the high bytes.
        """
        raise NotImplementedError

"""What the loop nests ask of an instruction set: tile sizes, and a microkernel for each tile.

A microkernel is a layer's innermost loops, written for its exact shapes. Strides count bytes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Multiplier
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ..sizes import bytes_of
from .epilogue import FusedEpilogue
from .loops import COPIES_A_TRIP, copy_words, unrolled_loop
from .records import Records, nibbles_in_words

#: In a layer with fewer weights, a long loop of some 800 bytes adds over a fifth to the flash.
FEW_WEIGHTS = 4096


@dataclass(frozen=True)
class Tile:
    """How many outputs a microkernel holds in registers."""

    #: There is one microkernel for each count, in falling order. The last is 1.
    pixels: tuple[int, ...]
    channels: int


@dataclass(frozen=True)
class PatchLayout:
    """A microkernel's own layout of its pixels' patches. To *stage* a patch is to copy it there."""

    size: int
    #: `write(staged, lane, offset, source, size)` takes `size` bytes of the patch of pixel number
    #: `lane`, from `offset` on. The calls come in rising order of lane and offset.
    write: Callable[[Pointer, Value, Value, Pointer, int], None]
    #: Offsets must be multiples of this.
    granule: int = 1


@dataclass(frozen=True)
class Microkernel:
    #: Emits a call. It takes the input, the records, the output, and what the kind of layer adds.
    run: Callable[..., None]
    prelude: tuple[str, ...] = ()
    #: Without it, a dense microkernel reads its pixels' patches as they are, end to end.
    staging: PatchLayout | None = None
    routines: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Dense:
    """A matrix product. Its microkernels take the residual, if there is one, after the output."""

    #: The axes are (output channel, place in the patch). The channels are padded to whole tiles.
    weight: Array
    weight_bits: int
    dtype: str
    fused: FusedEpilogue
    tile: Tile
    #: How many channels one call of a microkernel computes.
    channels: int
    #: These are the distances from one pixel to the next.
    output_stride: int
    residual_stride: int
    #: Whether each patch starts at a multiple of four bytes.
    is_aligned: bool

    @property
    def depth(self) -> int:
        return self.weight.shape[1]

    @property
    def has_residual(self) -> bool:
        return self.fused.residual_shift is not None

    def padded_weight(self, multiple: int) -> Array:
        return np.pad(self.weight, ((0, 0), (0, -self.depth % multiple)))


@dataclass(frozen=True)
class Channelwise:
    """A layer in which each output channel reads only the input channel of the same number.

    A microkernel computes all channels. After the output it takes a count of pixel tiles, and then
    the second input of a binary operator.
    """

    node: ir.IntConv | ir.IntPool | ir.IntBinary | ir.IntMap
    dtypes: tuple[str, ...]
    fused: FusedEpilogue
    tile: Tile
    #: The channels are padded to whole tiles.
    channels: int
    #: Bytes from one pixel of a binary operator's second input to the next.
    second_stride: int = 0

    @property
    def output_stride(self) -> int:
        return self.channels * bytes_of(self.fused.dtype)

    @property
    def weight(self) -> Array:
        """The axes are (tile, tap, channel). Only a convolution has any taps."""
        weight = np.zeros((self.channels, 0), np.int8)
        if isinstance(self.node, ir.IntConv):
            weight = self.node.weight.reshape(len(self.node.weight), -1)
            weight = np.pad(weight, ((0, self.channels - len(weight)), (0, 0)))
        tiles = self.channels // self.tile.channels
        return weight.reshape(tiles, self.tile.channels, weight.shape[1]).transpose(0, 2, 1)


@dataclass(frozen=True)
class Reads:
    """Where a channelwise microkernel finds the input of its pixels, in bytes."""

    pixels: int
    taps: tuple[int, ...]
    stride: int
    #: A large pool sums in a loop with this trip count, and its taps move this far in each trip.
    trips: int = 1
    trip_stride: int = 0


class DenseGenerator(Protocol):
    records: Records

    def microkernel(self, pixels: int) -> Microkernel: ...


class ChannelwiseGenerator(Protocol):
    records: Records

    def microkernel(self, reads: Reads) -> Microkernel: ...


class InstructionSet(ABC):
    """Tile sizes and microkernels. A tile of None leaves the layer to the next kernel set."""

    name: str
    prelude: tuple[str, ...]
    dense: Callable[[Dense], DenseGenerator]
    channelwise: Callable[[Channelwise], ChannelwiseGenerator]
    #: What its code needs of the compiler, and what more where it reads words at any address.
    needs: tuple[str, ...] = ()
    needs_if_unaligned: tuple[str, ...] = ()
    #: Bytes that a microkernel or a copy may read, and that a copy may write, beyond its range.
    overrun = 0
    nibbles = nibbles_in_words(biased=False)
    #: The inner step of a product of two activations, and the int32 lanes of a vector.
    multiplier = Multiplier(name="scalar_1x3", width=3)
    lanes = 1

    def completed(
        self, kernel: Kernel, microkernels: Iterable[Microkernel] = (), aligned: bool = True
    ) -> Kernel:
        """The kernel, with the C that it takes from this set and from its microkernels."""
        prelude, routines = [*self.prelude, *kernel.prelude], dict(kernel.routines)
        for microkernel in microkernels:
            prelude += microkernel.prelude
            routines |= microkernel.routines
        needs = self.needs + (() if aligned else self.needs_if_unaligned)
        return replace(kernel, prelude=tuple(prelude), routines=routines, needs=needs)

    def copy(self, target: Pointer, source: Pointer, size: int, aligned: bool) -> None:
        """Copy `size` bytes. If `aligned`, both addresses and the size are multiples of 4."""
        if aligned:
            copy_words(target, source, size)
        else:  # not every core can read a word at any address
            unrolled_loop(size, COPIES_A_TRIP, _copy_byte, (target, 1), (source, 1))

    @abstractmethod
    def dense_tile(self, request: KernelRequest) -> Tile | None: ...

    @abstractmethod
    def channelwise_tile(self, request: KernelRequest) -> Tile | None: ...


def _copy_byte(target: Pointer, source: Pointer) -> None:
    target[0] = source[0]


def pixels_of(request: KernelRequest) -> int:
    return request.output.size // request.output.channels


def is_one_pixel(request: KernelRequest) -> bool:
    return pixels_of(request) == 1


def fills(request: KernelRequest, channels: int) -> bool:
    """Whether tiles of so many channels serve a convolution: none may span two of its groups."""
    assert isinstance(request.node, ir.IntConv)
    groups = request.node.groups
    return groups == 1 or request.output.channels % (groups * channels) == 0

"""What the plans of dense and of depthwise convolutions have in common."""

from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir

from ..sizes import ceil_div
from .isa import Dot, Isa
from .vectors import PLANE_TYPES, code_offset


@dataclass(frozen=True)
class Tiling:
    """A tile is `pixels` by `vectors` registers of channels. Tiles of equal channels form a block.

    A thin layer treats `merged` neighbours as one pixel with all their channels, to fill the lanes.
    """

    isa: Isa
    dot: Dot
    node: ir.IntConv
    #: The output's shape. The blocks cover `chunk` of its channels.
    shape: ir.Shape
    chunk: int
    merged: int
    pixels: int
    vectors: int

    @property
    def name(self) -> str:
        merged = f"_by{self.merged}" if self.merged > 1 else ""
        return f"{self.dot.name}_{self.pixels}x{self.vectors}{merged}"

    @property
    def columns(self) -> int:
        return self.shape[1] // self.merged

    @property
    def channels(self) -> int:
        return self.chunk * self.merged

    @property
    def lanes(self) -> int:
        return self.vectors * self.isa.lanes

    @property
    def width(self) -> int:
        """The channels of a block. The last block steps back, over those of the one before."""
        return min(self.lanes, self.channels)

    @property
    def blocks(self) -> int:
        return ceil_div(self.channels, self.width)

    @property
    def has_idle_vector(self) -> bool:
        return self.lanes - self.isa.lanes >= self.channels

    @property
    def stores(self) -> int:
        """The cost model counts one store for each pixel, and two if a register is part full."""
        return self.pixels * (1 + (self.width % self.isa.lanes > 0))

    def bias_correction(self, dtype: str) -> ir.Array:
        """What the bias must gain, to cancel the offset that staging adds to codes of this type."""
        offset = code_offset(dtype, self.dot.operand)
        if self.dot.planes > 1:
            low, high = (code_offset(byte, self.dot.operand) for byte in PLANE_TYPES)
            offset = low + 256 * high
        return -offset * self.node.weight.sum(axis=(1, 2, 3), dtype=np.int64)

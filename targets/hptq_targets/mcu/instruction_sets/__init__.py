"""The instruction sets, by the names that descriptors list under `kernels`."""

from ..microkernels import InstructionSet, Tile
from .dsp import Dsp
from .helium import Helium
from .scalar import Scalar
from .thumb1 import Thumb1

__all__ = ["INSTRUCTION_SETS"]

# A scalar set is named for the number of registers that its tiles are made to fill.
INSTRUCTION_SETS: dict[str, InstructionSet] = {
    "scalar-8": Scalar(dense=Tile((2, 1), 1), vector=2, depthwise=Tile((1,), 2)),
    "scalar-14": Scalar(dense=Tile((3, 1), 2), vector=8, depthwise=Tile((2, 1), 2)),
    "scalar-31": Scalar(dense=Tile((3, 1), 4), vector=8, depthwise=Tile((4, 1), 2)),
    "thumb1": Thumb1(),
    "dsp": Dsp(),
    "helium": Helium(),
}

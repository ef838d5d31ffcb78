"""What an integer operator states, beyond what every operator does.

Its `evaluate` takes codes in their own narrow types, and is the reference: generated code must
equal it bit for bit. A field called `lift` is a left shift that aligns an operand with the
accumulator, as `shift_left` applies it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .epilogue import Epilogue
from .geometry import Reach
from .node import Node
from .record import Array
from .tensor import Tensor

if TYPE_CHECKING:
    from ..backend import Kernel, KernelRequest
    from ..export import OnnxWriter

_EMPTY = np.zeros(0, np.int32)


class IntNode(Node):
    """An operator on codes. The quantizers of its tensors give their types."""

    #: It treats each channel alone and all alike, so channels can be removed from it.
    channels_alike: ClassVar[bool] = False

    @property
    def title(self) -> str:
        """What the report calls the node."""
        return self.op.removeprefix("int_")

    def kernel(self, request: KernelRequest) -> Kernel:
        """The portable kernel, for targets that have no tuned one."""
        raise self._lacks("`kernel`")

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> Reach | None:
        """The rows of input `number` that an output row needs. With None, it cannot stream."""
        same_rows = source.shape[0] == output.shape[0]
        return Reach() if same_rows and self.reads_in_place(number) else None

    def reads_in_place(self, number: int) -> bool:
        """Whether each element of input `number` is needed only for the output at its own place."""
        return self.elementwise

    def view(self, inputs: Sequence[Tensor], output: Tensor) -> tuple[int, int] | None:
        """If the output is one unchanged run of an input: its number, and the run's first index."""
        return None

    def export(self, writer: OnnxWriter, *values: Any, **_: Any) -> Any:
        """Add float ONNX nodes that compute the node from these dequantized values.

        It returns the name of the result, or a list of names. A layer returns a pair: the name of
        its accumulator's value, and what one unit of the accumulator is worth in that value.
        """
        raise self._lacks("`export`")


class IntLayer(IntNode):
    """An integer operator whose `evaluate` gives a 32-bit accumulator to an epilogue."""

    #: `lowering.fit_accumulator` fills it in.
    epilogue: Epilogue = Epilogue(bias=_EMPTY, shift=_EMPTY, low=_EMPTY, high=_EMPTY)

    def run(self, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
        return [self.epilogue(self.evaluate(*inputs))]

    def bound(self, *inputs: Any, **_: Any) -> Array | float:
        """The accumulator's greatest magnitude, by channel or for all, given the inputs' tensors.

        It must bound each partial sum too, in any order, as a sum of magnitudes does.
        """
        raise self._lacks("`bound`")

    @property
    def operand_shifts(self) -> Sequence[Array | int]:
        """The shifts that it applies before the epilogue. The verifier limits their length."""
        return ()


def accumulator_bound(node: IntLayer, inputs: Sequence[Tensor]) -> Array:
    """The largest magnitude of a layer's accumulator, by channel or for all.

    It still holds where a kernel flips the sign bit of its input and moves the difference into the
    bias.
    """
    return np.asarray(node.bound(*inputs), np.float64)

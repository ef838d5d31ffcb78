"""The integer operators. `hptq_tvm.reference` defines what they compute, to the bit.

Most form a 32-bit accumulator and hand it to an `Epilogue`. Wherever an operand has a *lift*, a
positive one shifts it left and a negative one shifts it right, rounding down.
"""

from __future__ import annotations

from typing import Literal

from .activation import Activation
from .float import BinaryKind
from .node import POINTWISE, Interpolation, Node, Piece, Window
from .record import Array, Record


class Table(Record):
    """A function of a non-negative index, interpolated if it has `fraction_bits`.

    With `i = index >> fraction_bits` and `f` the bits that fall off, the result is
    `(values[i] + ((values[i + 1] - values[i]) * f >> fraction_bits)) >> shift`.
    In an epilogue, a table without fraction bits has no shift, and has the output's type.
    """

    values: Array
    fraction_bits: int = 0
    shift: int = 0


class Tabulated(Record):
    """What an epilogue's table stands for. Kernels ignore it; an export spells it out.

    In each channel, index `i` holds the `activation` of `(i - origin) * 2**exponent`.
    """

    activation: Activation
    exponent: Array
    origin: Array


class Leak(Record):
    """PReLU on a value `v` that still has `shift` bits more than the output.

    `v = (clamp(v, 0, 2**30) + (clamp(v, floor, 0) * slope >> slope_bits) + offset) >> shift`.
    The slope is a weight. The arrays are int32, with one value a channel.
    """

    slope: Array
    floor: Array
    offset: Array
    slope_bits: int
    shift: int


class Epilogue(Record):
    """`table[clamp(leak((accumulator + bias) >> shift), low, high)]`.

    The arrays are int32, with one value a channel. The bias holds the rounding term. A negative
    shift goes left and saturates. At most one of `leak` and `table` is there. Channels that read
    different parts of a table differ in `bias`, `low` and `high`.
    """

    bias: Array
    shift: Array
    low: Array
    high: Array
    leak: Leak | None = None
    table: Table | None = None
    tabulated: Tabulated | None = None


class IntNode(Node):
    """An operator on codes. The quantizers of its tensors give their types."""


class IntLayer(IntNode):
    """An integer operator that ends in an epilogue."""

    epilogue: Epilogue


class IntConv(IntLayer):
    """Accumulates weights times inputs, and the lifted residual if there is a second input."""

    op = "int_conv"

    #: int8, whatever `weight_bits` is: (output channel, tap row, tap column, input channel).
    weight: Array
    weight_bits: int = 8
    window: Window = POINTWISE
    groups: int = 1
    #: The code that the padding holds, for each input channel.
    pad_value: Array
    #: One for each output channel.
    residual_lift: Array | None = None

    @property
    def residual(self) -> str | None:
        return self.inputs[1] if len(self.inputs) > 1 else None

    @property
    def is_depthwise(self) -> bool:
        """Whether each output channel reads just the input channel of the same number."""
        return self.groups == len(self.weight) and self.weight.shape[3] == 1


class IntMap(IntLayer):
    """The accumulator is the lifted input."""

    op = "int_map"

    lift: int = 0


class IntBinary(IntLayer):
    """Arithmetic on two lifted tensors, which broadcast."""

    op = "int_binary"

    kind: BinaryKind
    lifts: tuple[int, int]


class IntPool(IntLayer):
    """The accumulator is the window's lifted maximum, or its lifted sum times `weight`."""

    op = "int_pool"

    kind: Literal["max", "sum"]
    window: Window
    lift: int = 0
    #: int32, of shape (rows or 1, columns or 1).
    weight: Array | None = None


class IntResize(IntLayer):
    """Accumulates row weight times column weight times input; the weights are int32."""

    op = "int_resize"

    rows: Interpolation
    columns: Interpolation


class IntSoftmax(IntLayer):
    """Softmax over the channels, from a table of exponentials and one division a pixel.

    With `d` a channel's distance below the maximum, `e = exponential[min(d, reach)]`, which is
    2**19 at 0. Their total is `sum(e >> sum_shift)`; let it have `n` bits, and let `m` be its top
    15 bits and `octave = n + sum_shift - 20`. The accumulator is
    `(e >> 4) * (2**29 // m) >> (octave + 6)`, which counts in steps of 2**-24.
    With a `logarithm` it is `-lifted(d) - logarithm[(octave << 14) + m - 2**14]` instead.
    """

    op = "int_softmax"

    exponential: Table
    reach: int
    sum_shift: int = 0
    logarithm: Table | None = None
    lift: int = 0


class IntArgMax(IntNode):
    """The number of the first, or the `last`, greatest channel."""

    op = "int_argmax"

    last: bool = False


class IntMove(IntNode):
    """A rearrangement. Each input is shifted right, half up, and clamped to the output's type."""

    op = "int_move"

    pieces: tuple[Piece, ...]
    #: One for each input, from -15 (left) to 17.
    shifts: tuple[int, ...]
    #: The code outside the pieces, for each output channel; None if they cover the output.
    fill: Array | None = None


class IntConstant(IntNode):
    """Codes that live with the weights."""

    op = "int_constant"

    value: Array

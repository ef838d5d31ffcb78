"""The float operators. With quantizers on their tensors and weights, they are the quantized ones.

Every rewrite keeps the function that a graph computes with its quantization ignored. So what
only compensates for rounding (`Conv.quantization`) is kept apart from the weight and the bias.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from .activation import IDENTITY, Activation
from .node import POINTWISE, Interpolation, Node, Piece, Window
from .record import Array, Record

BinaryKind = Literal["add", "sub", "mul", "min", "max"]


class Layer(Node):
    """An operator that ends in an activation, which is applied before its output is rounded."""

    activation: Activation = IDENTITY


class WeightQuantization(Record):
    """Output channel `o` has the weights `codes[o] * 2**exponents[o]`, in `bits` signed bits."""

    codes: Array
    exponents: Array
    bits: int = 8
    #: Added to the bias when the layer runs quantized.
    bias_correction: Array | None = None

    @classmethod
    def nearest(cls, weight: Array, exponents: Array, bits: int = 8) -> WeightQuantization:
        """Round each weight to the nearest code."""
        exponents = np.asarray(exponents, np.int32)
        codes = np.floor(np.ldexp(weight, -exponents.reshape(-1, 1, 1, 1), dtype=np.float64) + 0.5)
        limit = 1 << (bits - 1)
        codes = np.clip(codes, -limit, limit - 1).astype(np.int8)
        return cls(codes=codes, exponents=exponents, bits=bits)

    @property
    def values(self) -> Array:
        return np.ldexp(self.codes, self.exponents.reshape(-1, 1, 1, 1), dtype=np.float32)


class Conv(Layer):
    """Dense, grouped or depthwise convolution, and so every matrix product with a constant.

    A second input is a residual of the output's shape, added before the activation.
    """

    op = "conv"

    #: (output channel, tap row, tap column, input channel within the group)
    weight: Array
    bias: Array
    window: Window = POINTWISE
    groups: int = 1
    #: What the padding holds, for each input channel; None is zero.
    pad_value: Array | None = None
    quantization: WeightQuantization | None = None

    @property
    def residual(self) -> str | None:
        return self.inputs[1] if len(self.inputs) > 1 else None

    @property
    def quantized_weight(self) -> Array:
        return self.weight if self.quantization is None else self.quantization.values

    @property
    def corrected_bias(self) -> Array:
        if self.quantization is None or self.quantization.bias_correction is None:
            return self.bias
        return self.bias + self.quantization.bias_correction

    def spread(self, by_input: Array) -> Array:
        """Arrange one value an input channel so that it broadcasts against the weight."""
        grouped = np.reshape(by_input, (self.groups, 1, 1, -1))
        return np.repeat(grouped, len(self.weight) // self.groups, axis=0)

    def response_to(self, by_input: Array, weight: Array | None = None) -> Array:
        """Each output channel's sum, without the bias, where every tap reads `by_input`."""
        weight = self.weight if weight is None else weight
        taps = weight.sum(axis=(1, 2), keepdims=True, dtype=np.float64)
        return (taps * self.spread(by_input)).sum(axis=(1, 2, 3))


class Affine(Layer):
    """`x * scale + bias` by channel: a batch norm, or arithmetic with a constant.

    It has no integer form: it is folded into a convolution, or becomes a depthwise one.
    """

    op = "affine"

    scale: Array
    bias: Array


class Map(Layer):
    """An activation that stands alone."""

    op = "map"


class Binary(Layer):
    """Arithmetic on two tensors, either of which is repeated along its axes of length 1."""

    op = "binary"

    kind: BinaryKind


class Pool(Layer):
    """The maximum or the weighted sum of each window; taps in the padding are left out."""

    op = "pool"

    kind: Literal["max", "sum"]
    window: Window
    #: For a sum, the factor at each output position: shape (rows or 1, columns or 1).
    weight: Array | None = None


class Resize(Layer):
    """Separable interpolation: one tap an axis for nearest, two for linear."""

    op = "resize"

    rows: Interpolation
    columns: Interpolation


class Softmax(Layer):
    """Softmax over the channels, or its logarithm."""

    op = "softmax"

    log: bool = False


class ArgMax(Node):
    """The number of the first, or the `last`, greatest channel. The output has one channel."""

    op = "argmax"

    last: bool = False


class Move(Node):
    """Any rearrangement: concat, slice, transpose, reshape, pad, gather."""

    op = "move"

    pieces: tuple[Piece, ...]
    #: What the elements outside every piece hold, for each output channel; None is zero.
    fill: Array | None = None


class Constant(Node):
    """A tensor that is known at compile time, such as a detector's anchors."""

    op = "constant"

    value: Array

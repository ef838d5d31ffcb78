"""Kinds of operator whose attributes passes may read and rewrite. Any operator can be of one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .activation import IDENTITY, Activation
from .geometry import POINTWISE, Piece, Window
from .node import Node
from .record import Array, Shape
from .tensor import Tensor

if TYPE_CHECKING:
    from .graph import Graph

#: A function has levelled off if it moves less than this, from this argument to twice that.
_FLAT, GATE_LIMIT = 1e-6, 32.0


class Layer(Node):
    """An operator that ends in an activation, which is applied before its output is rounded."""

    activation: Activation = IDENTITY

    def run(self, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
        return [self.activation(self.evaluate(*inputs))]

    def bounds(self, channels: int) -> Array:
        """Shape (2, channels): the values that its result cannot pass, whatever the input."""
        if self.activation.is_identity:
            return np.outer(self.value_range, np.ones(channels))
        return self.activation.image(channels)

    @property
    def is_gate(self) -> bool:
        """Whether it ends in a function that levels off on both sides, as a sigmoid does."""
        function = self.activation.function
        if function is None:
            return False
        with np.errstate(all="ignore"):
            near, far = (function(np.array([-x, x])) for x in (GATE_LIMIT, 2 * GATE_LIMIT))
            return bool(np.abs(near - far).max() < _FLAT)

    def followed_by(self, second: Activation) -> Self | None:
        """The layer that applies a second activation too, if one activation can say both."""
        first = self.activation
        if first.is_identity:
            return replace(self, activation=second)
        if second.only_clips and first.low is first.high is first.function is None:
            return replace(self, activation=replace(first, low=second.low, high=second.high))
        return None


@dataclass(frozen=True)
class Units:
    """A change of units: a tensor's old values are `scale * new + offset`, by channel."""

    scale: Array
    offset: Array

    def convert(self, old: Array | float) -> Array:
        return (old - self.offset) / self.scale


def uniform_gain(response: Array) -> list[float] | None:
    """For `offset_gains`: what a linear operator makes of all ones, if that is one number."""
    gain = response.flat[0]
    return [gain] if np.allclose(response, gain, rtol=1e-6, atol=0) else None


class Linear(Layer):
    """Weights times the first input, plus a bias, plus any further input.

    Its weights and bias can absorb any scale and offset of the first input and of the output.
    """

    bias: Array

    def rescaled(self, inputs: Sequence[Units], divisor: Array, addend: Array | float) -> Self:
        """The layer that reads its inputs in new units, and gives `evaluate / divisor + addend`.

        Each input after the first has `divisor` as its scale.
        """
        raise self._lacks("`rescaled`")


class ChannelScaling(Linear):
    """Its value is `x * scale + bias` by channel, which passes fold into a layer beside it."""

    scale: Array


class GainLayer(Layer):
    """Its value ends in `* scale + bias` by channel, which absorb any new units of its output."""

    scale: Array
    bias: Array
    #: What comes before the gain commutes with one scale by channel of all the inputs, so the gain
    #: absorbs that too. Otherwise the inputs keep their units.
    proportional: ClassVar[bool] = False

    def rescaled(self, inputs: Sequence[Units], divisor: Array, addend: Array | float) -> Self:
        """The layer that reads its inputs in new units, and gives `evaluate / divisor + addend`."""
        scale = self.scale / divisor * (inputs[0].scale if self.proportional else 1)
        bias = self.bias / divisor + addend
        return replace(self, scale=scale.astype(np.float32), bias=bias.astype(np.float32))

    def problems(self, graph: Graph) -> Iterator[str]:
        return graph[self.output].channel_problems(self, ["scale", "bias"])


class KnownValue(Node):
    """It has no input, and its output is `value`."""

    value: Array

    @property
    def arity(self) -> int:
        return 0

    def output_shape(self) -> tuple[int, ...]:
        return self.value.shape

    def evaluate(self) -> Array:
        return self.value


class Sliding(Node):
    """It slides a window over its first input."""

    window: Window = POINTWISE

    def output_shape(self, x: Shape, *_: Shape) -> Shape:
        return (*self.window.output_size(x), x[2])


class Rearrangement(Node):
    """It only moves elements, as its `pieces` say."""

    pieces: tuple[Piece, ...]
    #: What the elements outside every piece hold, for each output channel; None is zero.
    fill: Array | None = None

    @property
    def is_concat(self) -> bool:
        return len(set(self.inputs)) > 1

    def output_shape(self, *_: Shape) -> None:
        return None

    def has_gaps(self, output: Tensor) -> bool:
        """Whether any element gets the fill."""
        return sum(piece.size for piece in self.pieces) < output.size

    def is_reshape(self, source: Tensor, output: Tensor) -> bool:
        piece = self.pieces[0]
        contiguous = piece.source_strides == piece.strides == (1,)
        return contiguous and source.size == output.size == piece.size

    def rearranged(self, inputs: Sequence[Array], shape: Shape) -> Array:
        result = np.empty(shape, np.result_type(np.int64, *inputs))
        result[:] = 0 if self.fill is None else self.fill
        for piece in self.pieces:
            read, written = piece.indices()
            result.ravel()[written] = inputs[piece.source].ravel()[read]
        return result

    def problems(self, graph: Graph) -> Iterator[str]:
        output = graph[self.output]
        yield from output.channel_problems(self, ["fill"])
        for piece in self.pieces:
            if not 0 <= piece.source < len(self.inputs):
                yield f"a piece reads input {piece.source}, which it does not have"
            read, written = piece.ends()
            if read[0] < 0 or read[1] >= graph[self.inputs[piece.source]].size:
                yield "a piece reads outside its input"
            if written[0] < 0 or written[1] >= output.size:
                yield "a piece writes outside the output"

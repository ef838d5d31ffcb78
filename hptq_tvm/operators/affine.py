"""A scale and a bias by channel."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from .. import ir
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import emit_activation, emit_copy, floats
from ..frontend import Converter, SourceNode, Unsupported
from ..frontend.channelwise import affine
from ..frontend.source_node import SourceValue
from ..ir import Array, Graph


class Affine(ir.ChannelScaling):
    """`x * scale + bias` by channel: a batch norm, or arithmetic with a constant.

    It has no integer form: it is folded into a convolution, or becomes a depthwise one.
    """

    op = "affine"
    elementwise = splits_by_channel = has_float_weights = True

    def problems(self, graph: Graph) -> Iterator[str]:
        return graph[self.output].channel_problems(self)

    def evaluate(self, x: Array) -> Array:
        return x * self.scale + self.bias

    def fast_kernel(self, program: FloatProgram, x: Buffer, y: Buffer) -> None:
        emit_copy(program, x, y)
        emit_activation(program, ir.Activation(scale=self.scale, offset=self.bias), y)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return [gradient * self.scale]

    def rescaled(self, inputs: Sequence[ir.Units], divisor: Array, addend: Array | float) -> Self:
        bias = (self.bias + self.scale * inputs[0].offset) / divisor + addend
        scale = self.scale * inputs[0].scale / divisor
        return replace(self, scale=floats(scale), bias=floats(bias))


def _batch_norm(node: SourceNode) -> SourceValue:
    if node.attribute("training_mode"):
        raise Unsupported("it is in training mode; export the model for inference")
    x = node.view()
    gamma, beta, mean, variance = (node.weight(i).astype(np.float64) for i in range(1, 5))
    scale = gamma / np.sqrt(variance + node.attribute("epsilon", 1e-5))
    shape = scale.shape + (1,) * (len(x.shape) - 1 - scale.ndim)
    return affine(node.builder, x, scale.reshape(shape), (beta - mean * scale).reshape(shape))


_SUMMARY = "`affine`, which folds into a layer. Inference mode."
CONVERTERS = {
    "BatchNormalization": Converter(_batch_norm, channels_first="mostly", summary=_SUMMARY)
}

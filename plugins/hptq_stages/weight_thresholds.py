"""Threshold selection for weights."""

from dataclasses import dataclass, replace
from typing import Literal

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import ChannelScaling, Conv, Graph, Level, WeightQuantization

from .search import ThresholdSearch, search_weights


@dataclass(frozen=True)
class WeightThresholds(ThresholdSearch):
    """Round each layer's weights, under the power-of-two thresholds with the least error.

    error: what to minimize: mse, mae, lp, kl, no-clipping, or a plugin's metric.
    n: how many halvings of the no-clipping threshold to try.
    p: the power for `error=lp`.
    per: whether each output channel has a threshold, or the whole tensor has one.
    bits: the width of the codes.
    literal: start at the no-clipping threshold, as the paper does, and not at twice it.
    """

    name = "weight-thresholds"
    gives = Level.WEIGHTS
    layer_options = ("error", "n", "p", "per", "bits")
    departures = ("literal",)

    per: Literal["channel", "tensor"] = "channel"
    bits: Literal[8, 4] = 8
    literal: bool = False

    def apply(self, graph: Graph) -> Graph:
        if norms := graph.of_type(ChannelScaling):
            raise HptqError(
                f"{self.name} cannot quantize {norms[0].name!r}, which scales by channel."
                " Run fold-batch-norm before it."
            )
        return graph.rewrite(Conv, lambda conv: self.at(graph, conv.output)._quantize(conv))

    def _quantize(self, conv: Conv) -> Conv:
        per_channel = self.per == "channel"
        exponents = search_weights(
            conv.weight, self.bits, self.metric(), self.n, per_channel, self.literal
        )
        quantization = WeightQuantization.nearest(conv.weight, exponents, self.bits)
        return replace(conv, quantization=quantization)

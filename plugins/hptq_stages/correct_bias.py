"""Bias correction."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.ir import Conv, Graph, Level

from .stage import PaperStage


@dataclass(frozen=True)
class CorrectBias(PaperStage):
    """Cancel the shift in each layer's mean output that rounding its weights causes.

    The quantized layer's bias is `b + (W - Wq) E[x]`, with the mean of each input channel.

    subtract: use the minus sign that the paper prints, which doubles the shift.
    """

    name = "correct-bias"
    needs = Level.FLOAT | Level.STATISTICS | Level.WEIGHTS
    departures = ("subtract",)

    subtract: bool = False

    def apply(self, graph: Graph) -> Graph:
        def correct(conv: Conv) -> Conv:
            assert conv.quantization is not None
            error = conv.weight - conv.quantized_weight
            error = -error if self.subtract else error
            shift = conv.response_to(graph[conv.input].observed.mean, error).astype(np.float32)
            return replace(conv, quantization=replace(conv.quantization, bias_correction=shift))

        return graph.rewrite(Conv, correct)

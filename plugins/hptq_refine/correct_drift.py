"""The `correct-drift` pass."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from hptq_tvm.ir import Conv, Graph, Level, WeightQuantization
from hptq_tvm.pipeline import Pass

from .layerwise import LayerInputs, fit_layerwise, layerwise_samples
from .moments import Means
from .sampling import check_positive


@dataclass(frozen=True)
class CorrectDrift(Pass):
    """Correct each bias in turn, on the quantized activations that its layer really gets.

    That cancels the mean error of all earlier layers too, which `correct-bias` cannot see.

    samples: how many to run at most.
    """

    name = "correct-drift"
    needs = Level.QUANTIZED

    samples: int = 256

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        def correct(conv: Conv, operands: Iterable[LayerInputs], _count: int) -> WeightQuantization:
            assert conv.quantization is not None
            means = Means(graph, conv)
            for sample in operands:
                means.add(sample)
            return replace(
                conv.quantization, bias_correction=means.correction(conv.quantized_weight)
            )

        return fit_layerwise(
            graph, layerwise_samples(graph, self.samples), correct, "Correcting biases"
        )

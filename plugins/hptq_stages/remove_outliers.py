"""Outlier removal."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Histogram, Level, Tensor

from .stage import PaperStage


@dataclass(frozen=True)
class RemoveOutliers(PaperStage):
    """Drop the histogram bins that lie far from their tensor's mean.

    Only the threshold search reads histograms, so nothing else is affected. Exact zeros do not
    count towards the mean and the deviation, or a sparse ReLU's whole signal would be outliers.
    Outputs keep every bin: their rare large values are the model's answers.

    z: the distance, in standard deviations, beyond which a bin is dropped.
    zeros: whether exact zeros count all the same, as they do in the paper.
    outputs: whether outputs lose their outliers too, as they do in the paper.
    """

    name = "remove-outliers"
    needs = Level.FLOAT | Level.STATISTICS
    layer_options = ("z",)
    departures = ("zeros", "outputs")

    z: float = 24.0
    zeros: bool = False
    outputs: bool = False

    def __post_init__(self) -> None:
        if not self.z > 0:
            raise HptqError(f"{self.name}.z cannot be {self.z}: it takes a positive number.")

    def apply(self, graph: Graph) -> Graph:
        def trim(tensor: Tensor) -> Tensor:
            z = self.at(graph, tensor.name).z
            histogram = without_outliers(tensor.observed.histogram, z, self.zeros)
            return replace(tensor, statistics=replace(tensor.observed, histogram=histogram))

        answers = set() if self.outputs else _answers(graph)
        return graph.update(
            tensors=[trim(t) for t in graph.tensors.values() if t.name not in answers]
        )


def _answers(graph: Graph) -> set[str]:
    """The outputs, and the tensors whose values reach one unchanged."""
    names = {port.tensor for port in graph.outputs}
    for node in reversed(graph.nodes):
        if node.output in names and node.copies:
            names.update(node.inputs)
    return names


def without_outliers(histogram: Histogram, z: float, with_zeros: bool = False) -> Histogram:
    """The bins within `z` deviations of the bins' mean; all of them if there are no such."""
    counts = histogram.counts
    if not counts.any():
        return histogram
    values = np.append(histogram.centers, 0)
    weights = np.append(counts, histogram.zeros if with_zeros else 0)
    distance = np.abs(values - np.average(values, weights=weights))
    is_near = distance / z <= np.sqrt(np.average(distance**2, weights=weights))
    # The zeros always stay: every grid holds them exactly, so they sway no search.
    kept = np.flatnonzero(is_near[:-1] & (counts > 0))
    if not len(kept):
        return histogram
    first = histogram.first + int(kept[0])
    return replace(histogram, first=first, counts=counts[kept[0] : kept[-1] + 1])

"""Outlier removal."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Histogram, Level, Tensor
from hptq_tvm.pipeline import Pass


@dataclass(frozen=True)
class RemoveOutliers(Pass):
    """Drop the histogram bins that lie far from their tensor's mean.

    Only the threshold search reads histograms, so nothing else is affected. Exact zeros do not
    count towards the mean and the deviation, or a sparse ReLU's whole signal would be outliers.
    Outputs keep every bin: their rare large values are the model's answers.

    z: the distance, in standard deviations, beyond which a bin is dropped.
    """

    name = "remove-outliers"
    needs = Level.FLOAT | Level.STATISTICS
    layer_options = ("z",)

    z: float = 24.0

    def __post_init__(self) -> None:
        if not self.z > 0:
            raise HptqError(f"{self.name}.z cannot be {self.z}: it takes a positive number.")

    def apply(self, graph: Graph) -> Graph:
        def trim(tensor: Tensor) -> Tensor:
            histogram = without_outliers(tensor.observed.histogram, self.at(graph, tensor.name).z)
            return replace(tensor, statistics=replace(tensor.observed, histogram=histogram))

        answers = _answers(graph)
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


def without_outliers(histogram: Histogram, z: float) -> Histogram:
    """The bins within `z` deviations of the bins' mean; all of them if there are no such."""
    counts = histogram.counts
    if not counts.any():
        return histogram
    distance = np.abs(histogram.centers - np.average(histogram.centers, weights=counts))
    deviation = np.sqrt(np.average(distance**2, weights=counts))
    kept = np.flatnonzero((distance / z <= deviation) & (counts > 0))
    if not len(kept):
        return histogram
    first = histogram.first + int(kept[0])
    return replace(histogram, first=first, counts=counts[kept[0] : kept[-1] + 1])

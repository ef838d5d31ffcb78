"""Outlier removal."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Histogram, Level, Tensor
from hptq_tvm.pipeline import Pass


@dataclass(frozen=True)
class RemoveOutliers(Pass):
    """Drop the histogram bins that lie far from their tensor's mean.

    Only the threshold search reads histograms, so nothing else is affected.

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

        return graph.update(tensors=map(trim, graph.tensors.values()))


def without_outliers(histogram: Histogram, z: float) -> Histogram:
    """The bins within `z` deviations of the mean. If only zeros would remain, all the bins."""
    values, counts = np.append(histogram.centers, 0), np.append(histogram.counts, histogram.zeros)
    distance = np.abs(values - np.average(values, weights=counts))
    deviation = np.sqrt(np.average(distance**2, weights=counts))
    kept = np.flatnonzero((distance[:-1] / z <= deviation) & (histogram.counts > 0))
    if not len(kept):
        return histogram
    first = histogram.first + int(kept[0])
    return replace(histogram, first=first, counts=histogram.counts[kept[0] : kept[-1] + 1])

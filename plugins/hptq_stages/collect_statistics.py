"""Statistics collection."""

from dataclasses import dataclass

from hptq_tvm.calibration import collect_statistics
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Level
from hptq_tvm.pipeline import Pass, fitting_samples


@dataclass(frozen=True)
class CollectStatistics(Pass):
    """Run the float model on the calibration samples, and record what each tensor holds.

    A tensor gets a histogram, and each of its channels a minimum, maximum, mean and variance.

    samples: how many to run at most. They are drawn at random, with a fixed seed.
    """

    name = "collect-statistics"
    gives = Level.STATISTICS

    samples: int = 500

    def __post_init__(self) -> None:
        if self.samples < 1:
            raise HptqError(f"{self.name}.samples cannot be {self.samples}: it takes 1 or more.")

    def apply(self, graph: Graph) -> Graph:
        return collect_statistics(graph, fitting_samples().subset(self.samples))

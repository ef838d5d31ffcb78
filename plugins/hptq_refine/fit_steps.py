"""The `fit-steps` pass."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.ir import Graph, Level, Quantizer
from hptq_tvm.pipeline import Pass

from .copies import is_copy
from .ranges import span_of, with_spans
from .scale_groups import ScaleGroups
from .step_sizes import covering_exponent, needed_steps
from .widths import requested_bits, wide_grid

#: Shifted channels have offsets between two codes. With these bits they err by 1/16 code at most.
_OFFSET_BITS = 3


@dataclass(frozen=True)
class FitSteps(Pass):
    """Give each tensor the finest power-of-two grid that holds the ranges of its channels.

    Tensors that are copied into one another get one grid. A tensor has 8 bits, unless
    `activation-thresholds.bits` is set to 16 for its layer.
    """

    name = "fit-steps"
    gives = Level.ACTIVATIONS
    adopts = ("activation-thresholds.bits",)

    def apply(self, graph: Graph) -> Graph:
        graph, tensors, fixed = with_spans(graph), [], graph.fixed_grids
        for group in ScaleGroups(graph).grid_groups:
            given = filter(None, (graph[name].quantizer for name in group))
            grid = max(given, key=lambda own: own.bits, default=None)
            sources = [name for name in group if not is_copy(graph.producer(name))] or group
            if grid is None and all(counts := list(map(graph.index_count, sources))):
                grid = Quantizer.for_indices(max(filter(None, counts)))
            low, high = np.concatenate([span_of(graph[name]) for name in group], axis=1)
            if grid is None or not _holds(grid, low.min(), high.max()):
                signed = bool(low.min() < 0)
                exponent = covering_exponent(needed_steps(low, high, signed))
                grid = Quantizer(exponent=exponent, signed=signed)
            if any(requested_bits(graph, name) == 16 for name in group):
                grid = wide_grid(graph, group, grid)
            tensors += [replace(graph[name], quantizer=grid) for name in group if name not in fixed]
        return replace(graph.update(tensors=tensors), offset_bits=_OFFSET_BITS)


def _holds(grid: Quantizer, low: float, high: float) -> bool:
    """A padding value may lie a little outside the grid."""
    return grid.lowest - 1 <= low / grid.step and high / grid.step <= grid.highest + 1

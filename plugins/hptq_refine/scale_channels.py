"""The `scale-channels` pass."""

from dataclasses import dataclass

import numpy as np

from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import Pass

from .ranges import with_spans
from .rescale import rescale
from .scale_groups import ScaleGroups
from .step_sizes import class_scales, group_exponents, needed_steps, signed_groups, spans


@dataclass(frozen=True)
class ScaleChannels(Pass):
    """Rescale each channel to fill its tensor's grid, with the inverse in the consumers' weights.

    So a channel may have any step, though every shift stays a power of two. The scales go through
    clamps, PReLU, pools, resizes, concats, gates and residual chains.
    """

    name = "scale-channels"

    def apply(self, graph: Graph) -> Graph:
        scaling = ScaleGroups(with_spans(graph))
        low, high = spans(scaling)
        steps = needed_steps(low, high, signed_groups(scaling, low < 0))
        scales = class_scales(scaling, steps, group_exponents(scaling, steps, ~scaling.scales.free))
        return rescale(scaling, scale=np.where(scaling.scales.free, scales, 1))

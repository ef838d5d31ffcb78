"""The passes that give each channel its own offset and scale, so that it fills its grid."""

from dataclasses import dataclass

import numpy as np

from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import Pass

from .ranges import with_spans
from .rescale import rescale
from .scale_groups import ScaleGroups
from .step_sizes import fitting_scales, group_exponents, needed_steps, signed_groups, spans


@dataclass(frozen=True)
class ShiftChannels(Pass):
    """Shift each channel to start at zero, so that no part of its grid lies unused.

    This is shift negative correction for any tensor. The shift moves into the consumers' biases
    and padding. In a tensor that must stay signed, the channels that can move are centred.
    """

    name = "shift-channels"

    def apply(self, graph: Graph) -> Graph:
        scaling = ScaleGroups(with_spans(graph))
        low, high = spans(scaling)
        signed = signed_groups(scaling, (low < 0) & ~scaling.offsets.free)
        low, high = scaling.offsets.least(low), scaling.offsets.greatest(high)
        offset = np.where(scaling.offsets.greatest(signed), (low + high) / 2, low)
        return rescale(scaling, offset=np.where(scaling.offsets.free, offset, 0))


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
        scales = fitting_scales(
            scaling, steps, group_exponents(scaling, steps, ~scaling.scales.free)
        )
        return rescale(scaling, scale=np.where(scaling.scales.free, scales, 1))

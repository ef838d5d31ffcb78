"""Max channel equalization."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Conv, Graph, Level

from .stage import PaperStage
from .statistics import pad_values, rescaled

#: Whatever the limit, a factor stays this far within float32, whose largest value is 2^128.
_LEAST_SCALE = 2.0**-100


@dataclass(frozen=True)
class Equalize(PaperStage):
    """Stretch each channel of a tensor until its largest value meets the threshold.

    With `s = min(v / t, 1)`, a convolution that ends in a ReLU, a clipped ReLU or a PReLU divides
    the channel by `s`, and the convolutions that read it multiply their weights by `s`. A tensor
    that anything else reads, the caller included, stays as it is.

    enabled: set it to false for a layer whose output should be left alone.
    limit: the most that a channel is stretched. Past the default, 2^20, it is as good as dead.
    branches: whether a tensor may have several readers. The paper shows only a chain of two layers.
    """

    name = "equalize"
    needs = Level.FLOAT | Level.STATISTICS | Level.ACTIVATIONS
    layer_options = ("enabled", "limit")
    departures = ("limit", "branches")

    enabled: bool = True
    limit: float = 2.0**20
    branches: bool = True

    def __post_init__(self) -> None:
        if not self.limit >= 1:
            raise HptqError(f"{self.name}.limit cannot be {self.limit}: it takes 1 or more.")

    def apply(self, graph: Graph) -> Graph:
        convs, tensors = {conv.output: conv for conv in graph.of_type(Conv)}, []
        for name in list(convs):
            readers, options = only_convolved(graph, name), self.at(graph, name)
            has_fit_readers = len(readers) == 1 or (readers and self.branches)
            if not (has_fit_readers and _commutes_with_scaling(convs[name]) and options.enabled):
                continue
            tensor, seen = graph[name], graph[name].observed
            peaks = np.abs([seen.minimum, seen.maximum, *pad_values(graph, name)]).max(axis=0)
            scales = channel_scales(peaks, tensor.grid.threshold, options.limit)
            convs[name] = _writing_scaled(convs[name], 1 / scales)
            for reader in readers:
                convs[reader.output] = _reading_scaled(convs[reader.output], 1 / scales)
            tensors.append(replace(tensor, statistics=rescaled(seen, 1 / scales)))
        return graph.update(convs.values(), tensors)


def only_convolved(graph: Graph, tensor: str) -> list[Conv]:
    """A tensor's readers, if all are convolutions of it and the caller is none; else nothing."""
    readers = graph.consumers(tensor)
    convs = [node for node in readers if isinstance(node, Conv) and node.residual != tensor]
    return convs if len(convs) == len(readers) and not graph.is_output(tensor) else []


def channel_scales(peaks: Array, threshold: float, limit: float) -> Array:
    """`min(v / t, 1)`, but 1 for a channel that was always zero."""
    least = max(1 / limit, _LEAST_SCALE)
    return np.where(peaks > 0, np.clip(peaks / threshold, least, 1), 1).astype(np.float32)


def _commutes_with_scaling(conv: Conv) -> bool:
    activation = conv.activation
    bends = activation.low is not None or activation.slope is not None
    return bends and activation.function is None and conv.residual is None


def _writing_scaled(conv: Conv, factors: Array) -> Conv:
    parts = {part: getattr(conv.activation, part) for part in ("offset", "low", "high")}
    with np.errstate(over="ignore"):  # a bound near the largest float becomes infinite
        scaled = {part: values * factors for part, values in parts.items() if values is not None}
    return replace(
        conv,
        weight=conv.weight * factors.reshape(-1, 1, 1, 1),
        bias=conv.bias * factors,
        activation=replace(conv.activation, **scaled),
        quantization=None,
    )


def _reading_scaled(conv: Conv, factors: Array) -> Conv:
    pad_value = None if conv.pad_value is None else conv.pad_value * factors
    weight = conv.weight / conv.spread(factors)
    return replace(conv, weight=weight, pad_value=pad_value, quantization=None)

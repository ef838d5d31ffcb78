"""Why a layer loses fidelity, and the setting that would help."""

import glob
import math
import shlex
from dataclasses import dataclass

import numpy as np

from .. import plugins
from ..ir import Graph, IntConv, Level, Tensor

_WORST_COUNT = 5
_GOOD_DB = 40  # about what 8 bits give a well-behaved tensor
_UNEVEN = 8  # three bits lost
_UNEXPLAINED_DB = 6


@dataclass(frozen=True)
class Advice:
    tensor: Tensor
    cause: str
    #: Command-line flags; None if no installed pass has a setting for it.
    setting: str | None


def worst_layers(graph: Graph) -> list[Advice]:
    """The tensors whose own SQNR is lowest, unless all are good."""
    own = {t.name: t.fidelity.own for t in graph.tensors.values() if t.fidelity and t.statistics}
    poor = sorted((name for name in own if own[name] < _GOOD_DB), key=own.__getitem__)
    return [_advise(graph, graph[name], own[name]) for name in poor[:_WORST_COUNT]]


def _advise(graph: Graph, tensor: Tensor, own_db: float) -> Advice:
    node = graph.producer(tensor.name)
    rounding, clipping = _noise(tensor)
    signal = max(float(tensor.observed.variance.mean()), 1e-300)
    explained_db = 10 * math.log10(signal / (rounding + clipping))
    weights_matter = explained_db - own_db > _UNEXPLAINED_DB
    if isinstance(node, IntConv) and node.weight_bits < 8:
        cause = f"Its weights have {node.weight_bits} bits."
        return Advice(tensor, cause, _setting(tensor, Level.WEIGHTS, "bits", "8"))
    if clipping > rounding:
        reach = float(max(tensor.observed.maximum.max(), -tensor.observed.minimum.min()))
        cause = f"It clips: values reach {reach:.3g}, past the threshold {tensor.grid.threshold:g}."
        return Advice(tensor, cause, _setting(tensor, Level.ACTIVATIONS, "error", "no-clipping"))
    if tensor.grid.bits > 8:
        cause = "Its output has 16 bits already: the loss is in its weights or its small signal."
        return Advice(tensor, cause, None)
    cause = _rounding_cause(tensor)
    if weights_matter and isinstance(node, IntConv):
        cause += " Its weights' rounding may add to that."
    return Advice(tensor, cause, _setting(tensor, Level.ACTIVATIONS, "bits", "16"))


def _noise(tensor: Tensor) -> tuple[float, float]:
    """The mean squared errors that the histogram predicts from rounding, and from clipping."""
    bins, grid = tensor.observed.histogram, tensor.grid
    counts = bins.counts.astype(np.float64)
    total = max(counts.sum() + bins.zeros, 1)
    excess = bins.centers - np.clip(bins.centers, grid.lowest * grid.step, grid.threshold)
    rounding = grid.step**2 / 12 * max(counts.sum(), 1) / total
    return rounding, float(counts @ excess**2) / total


def _rounding_cause(tensor: Tensor) -> str:
    seen = tensor.observed
    spans = (seen.maximum - seen.minimum).astype(np.float64)
    median = float(np.median(spans[spans > 0])) if spans.any() else 0.0
    if median and spans.max() > _UNEVEN * median:
        ratio = spans.max() / median
        return f"Its channels share one step, and the widest spans {ratio:.0f} times the median."
    steps = math.sqrt(float(seen.variance.mean())) / tensor.grid.step
    return f"Its step is coarse: a channel's standard deviation is {steps:.2g} steps."


def _setting(tensor: Tensor, level: Level, option: str, value: str) -> str | None:
    """Ask the plugins which pass sets this for single layers: the core knows none by name."""
    for name, offer in sorted(plugins.offers("hptq_passes").items()):
        if level in offer.value.gives and option in offer.value.layer_options:
            setting = f"{glob.escape(tensor.name)}:{name}.{option}={value}"
            return f"--layer-config {shlex.quote(setting)}"
    return None

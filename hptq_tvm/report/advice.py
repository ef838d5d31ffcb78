"""Why a layer loses fidelity, and the settings that may help."""

import glob
import math
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .. import plugins
from ..ir import Fidelity, Graph, Level, Node, Tensor

_WORST_COUNT, _AMPLIFIER_COUNT = 5, 2
_GOOD_DB = 40  # about what 8 bits give a well-behaved tensor
_AMPLIFIED_DB = 6
_SAMPLING_DB = 4  # the two figures come from different numbers of samples
_UNEVEN = 8  # three bits lost

#: What a pass gives, one of its options for single layers, and the value.
Remedy = tuple[Level, str, str]

_WIDER_VALUES = (Level.ACTIVATIONS, "bits", "16")
_WIDER_WEIGHTS = (Level.WEIGHTS, "bits", "8")
_NO_CLIPPING = (Level.ACTIVATIONS, "error", "no-clipping")


@dataclass(frozen=True)
class Advice:
    tensor: Tensor
    cause: str
    #: Alternative command-line flags, the cheapest first.
    flags: tuple[str, ...]


def worst_layers(graph: Graph) -> list[Advice]:
    """The tensors whose error a reader amplifies, then those whose own SQNR is lowest."""
    tensors = graph.tensors.values()
    fidelity = {t.name: t.fidelity for t in tensors if t.fidelity and t.statistics}
    if len(fidelity) < len(tensors):
        return []
    amplified = sorted(_amplified(graph, fidelity), key=lambda found: -found[0])
    causes = {name: cause for _, name, cause in amplified[:_AMPLIFIER_COUNT]}
    poor = sorted((n for n in fidelity if _is_poor(fidelity[n])), key=lambda n: fidelity[n].own)
    names = list(dict.fromkeys([*causes, *poor]))[:_WORST_COUNT]
    return [_advise(graph, graph[name], causes.get(name, "")) for name in names]


def _is_poor(fidelity: Fidelity) -> bool:
    """A layer that does worse alone than in the model has weights that cancel earlier errors."""
    return fidelity.accumulated - _SAMPLING_DB < fidelity.own < _GOOD_DB


def _amplified(graph: Graph, fidelity: Mapping[str, Fidelity]) -> Iterator[tuple[float, str, str]]:
    """Where SQNR falls far below both a layer's own and its input's: the fall, input and words."""
    for number, node in enumerate(graph.nodes, 1):
        if not node.inputs:
            continue
        source = min(node.inputs, key=lambda name: fidelity[name].accumulated)
        before, result = fidelity[source].accumulated, fidelity[node.output]
        fall = min(before, result.own) - result.accumulated
        if fall >= _AMPLIFIED_DB and result.accumulated < _GOOD_DB:
            words = f"Layer {number} amplifies its error, from {before:.1f} dB to "
            yield fall, source, f"{words}{result.accumulated:.1f} dB. "


def _advise(graph: Graph, tensor: Tensor, preface: str) -> Advice:
    node = graph.producer(tensor.name)
    cause, remedies = _diagnose(node, tensor)
    is_unique = node and node.name and sum(other.name == node.name for other in graph.nodes) == 1
    layer = node.name if node and is_unique else tensor.name
    flags = (_flag(graph, layer, remedy) for remedy in remedies)
    return Advice(tensor, preface + cause, tuple(flag for flag in flags if flag))


def _diagnose(node: Node | None, tensor: Tensor) -> tuple[str, list[Remedy]]:
    seen, grid = tensor.observed, tensor.grid
    wider = [_WIDER_VALUES] if grid.bits == 8 else []
    if node and (bits := node.weight_storage[1]) < 8:
        return f"Its weights have {bits} bits.", [_WIDER_WEIGHTS]
    if _mostly_clips(tensor):
        reach = float(max(seen.maximum.max(), -seen.minimum.min()))
        cause = f"It clips: values reach {reach:.3g}, and the threshold is {grid.threshold:g}."
        return cause, [_NO_CLIPPING, *wider]
    if not wider:
        return "It has 16 bits already, so the loss is likely in its weights.", []
    spans = (seen.maximum - seen.minimum).astype(np.float64)
    if spans.any() and (ratio := spans.max() / np.median(spans[spans > 0])) > _UNEVEN:
        return f"Its channels share a step, and one spans {ratio:.0f} times the median.", wider
    steps = math.sqrt(float(seen.variance.mean())) / grid.step
    return f"Its step is coarse: a channel's standard deviation is {steps:.3g} steps.", wider


def _mostly_clips(tensor: Tensor) -> bool:
    """Whether the histogram predicts more squared error from clipping than from rounding."""
    bins, grid = tensor.observed.histogram, tensor.grid
    excess = bins.centers - np.clip(bins.centers, grid.lowest * grid.step, grid.threshold)
    return bool(np.sum(bins.counts * excess**2) > bins.counts.sum() * grid.step**2 / 12)


def _flag(graph: Graph, layer: str, remedy: Remedy) -> str | None:
    """Ask the plugins for a setting that the graph's passes read: the core knows none by name."""
    level, option, value = remedy
    passes = {name: offer.value for name, offer in sorted(plugins.offers("hptq_passes").items())}
    ran = passes.keys() & {step.name for step in graph.history}
    adopted = {key for name in ran for key in passes[name].adopts}
    for name, kind in passes.items():
        key = f"{name}.{option}"
        if level in kind.gives and option in kind.layer_options and (name in ran or key in adopted):
            return "--layer-config " + shlex.quote(f"{glob.escape(layer)}:{key}={value}")
    return None

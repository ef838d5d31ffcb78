"""The `keep-better` pass."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_stages import CollectStatistics, CorrectBias
from hptq_tvm import ir
from hptq_tvm.calibration import Estimate
from hptq_tvm.ir import Array, Conv, Graph, Level
from hptq_tvm.pipeline import Pass, held_aside_samples

from .copies import is_copy
from .fit_steps import FitSteps
from .ranges import settled_spans, span_of
from .rounding import is_near_a_pole, with_nearest_weights
from .sampling import judge_of
from .scale_channels import ScaleChannels, ShiftChannels
from .scale_groups import ScaleGroups
from .widths import wide_grid

#: The plain model's biases are corrected from the means of this many samples.
_MEAN_SAMPLES = 16
#: A smaller gain is not worth the room that the fitted ranges leave for unusual samples.
_LEAST_GAIN_DB = 1.0
#: The passes whose work on grids and codes the plain model does over in its own way.
_UNDONE = {
    "fit-steps", "widen-tails", "widen-sensitive", "collect-statistics", "weight-thresholds",
    "narrow-weights", "correct-bias", "correct-drift", "round-weights", "split-weights",
    "widen-recurrent",
}  # fmt: skip


@dataclass(frozen=True)
class KeepBetter(Pass):
    """Compare the whole model with a plain quantization of it, and keep the better.

    The plain one gives all channels of a tensor one range, from its minimum to its maximum, and
    takes the nearest weights. Every width stays as it is, so the two cost the same. They are
    compared on the samples held aside, and the plain one must win by more than chance. It does
    nothing for a streaming model, or if another plugin's pass has run since `fit-steps`.
    """

    name = "keep-better"
    enters_bodies = False
    only_in_turn = True
    needs = Level.QUANTIZED

    def apply(self, graph: Graph) -> Graph:
        measured = any(tensor.extremes is not None for tensor in graph.tensors.values())
        if not (measured and graph.roles and held_aside_samples()) or graph.streams:
            return graph
        ran = [step.name for step in graph.history]
        if FitSteps.name in ran and not _UNDONE.issuperset(ran[ran.index(FitSteps.name) :]):
            return graph  # A plugin has had its say on the codes, which the plain model would lose.
        plain = plainly_quantized(graph)
        ours, theirs = _worst(graph), _worst(plain)
        if not theirs.beats(ours) or theirs.decibels < ours.decibels + _LEAST_GAIN_DB:
            return graph
        return plain.with_note(
            f"Kept a plain quantization, which got {theirs.decibels:.1f} dB on the samples held"
            f" aside where the fitted one got {ours.decibels:.1f}."
        )


def _worst(graph: Graph) -> Estimate:
    return min(judge_of(graph).estimate(graph).values(), key=lambda found: found.decibels)


def plainly_quantized(graph: Graph) -> Graph:
    """Of a quantized graph whose tensors have their extremes."""
    given = (n for n, t in graph.tensors.items() if t.extremes is None)
    kept = {n for n in given if not is_copy(graph.producer(n)) and not _is_known(graph, n)}
    kept |= graph.fixed_grids
    plain = graph.update(
        tensors=[replace(t, quantizer=None) for n, t in graph.tensors.items() if n not in kept]
    )
    plain = settled_spans(plain, _plain_spans(plain))
    for step in (ShiftChannels(), ScaleChannels()):
        if not graph.history or any(done.name == step.name for done in graph.history):
            plain = step.apply(plain)
    plain = FitSteps().apply(plain)
    wide = [
        replace(plain[name], quantizer=wide_grid(plain, group, plain[name].grid, headroom=1.01))
        for group in plain.grid_groups(lambda copy, x: graph[x].grid == graph[copy.output].grid)
        for name in group
        if graph[name].grid.bits == 16 and name not in graph.fixed_grids
    ]
    plain = CollectStatistics(samples=_MEAN_SAMPLES).apply(plain.update(tensors=wide))
    nearest = plain.rewrite(Conv, lambda conv: _nearest(conv, graph.producer(conv.output)))
    poles = [conv for conv in nearest.of_type(Conv) if is_near_a_pole(nearest, conv)]
    return CorrectBias().apply(nearest).update(nodes=poles)


def _is_known(graph: Graph, name: str) -> bool:
    return isinstance(graph.producer(name), ir.KnownValue)


def _plain_spans(graph: Graph) -> dict[str, Array]:
    """A table's or an output's channels cannot go back to their old units, so each has its own."""
    scaling = ScaleGroups(graph)
    free = scaling.by_tensor(scaling.scales.free)
    return {
        name: span_of(tensor)
        if tensor.extremes is None
        else np.where(free[name], tensor.extremes[1], tensor.extremes[0])
        for name, tensor in graph.tensors.items()
    }


def _nearest(conv: Conv, model: ir.Node | None) -> Conv:
    """The nearest weights, in as many bits as the model's, and with one step if it has one."""
    assert isinstance(model, Conv) and model.quantization is not None
    bits, by_channel = model.quantization.bits, bool(np.ptp(model.quantization.exponents))
    return with_nearest_weights(conv, bits, by_channel)

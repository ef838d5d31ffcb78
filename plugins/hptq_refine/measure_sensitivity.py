"""The `measure-sensitivity` pass."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass
from hptq_tvm.progress import track

from .gradients import gradients, with_arguments
from .sampling import Selection, check_positive

#: A large model gets fewer samples: each of its channels has more pixels to average over.
_MOST_VALUES, _VALUES_A_NODE, _LEAST_SAMPLES = 40_000_000, 5000, 16


@dataclass(frozen=True)
class MeasureSensitivity(Pass):
    """Measure how much noise in each channel of each tensor reaches the model's outputs.

    Random directions go backward from the outputs, so one sweep a sample measures every tensor.
    Later passes weigh their errors by the result; without it, they count all channels alike.

    samples: how many to run at most.
    """

    name = "measure-sensitivity"

    samples: int = 64

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        samples, judged = (
            Selection.of(min(self.samples, _affordable(graph))),
            _judged_tensors(graph),
        )
        if estimated := sorted({node.full_name for node in graph.nodes if node.estimates_gradient}):
            graph = graph.with_note(
                f"Sensitivity goes through {', '.join(estimated)} by finite differences,"
                " for want of a gradient."
            )
        executor, rng = Executor(with_arguments(graph)), np.random.default_rng(0)
        signal = _signal_powers(judged, (executor.trace(graph.feed(s)) for s in samples))
        totals = {name: np.zeros((2, tensor.channels)) for name, tensor in graph.tensors.items()}
        for sample in track(samples, "Measuring sensitivity", len(samples)):
            values = executor.trace(graph.feed(sample))
            # For signs z, the mean of (z . J e)**2 is |J e|**2: the noise that e causes.
            seeds = {
                name: (rng.choice([-1, 1], graph[name].shape) / power**0.5).astype(np.float32)
                for name, power in signal.items()
            }
            with np.errstate(all="ignore"):
                for name, *parts in gradients(graph, values, seeds):
                    totals[name] += [np.einsum("hwc,hwc->c", part, part) for part in parts]
        return graph.update(
            tensors=[
                replace(graph[name], sensitivity=np.nan_to_num(total, posinf=1e38) / len(samples))
                for name, total in totals.items()
            ]
        )


def _affordable(graph: Graph) -> int:
    work = sum(tensor.size + _VALUES_A_NODE for tensor in graph.tensors.values())
    return max(_MOST_VALUES // work, _LEAST_SAMPLES)


def _judged_tensors(graph: Graph) -> list[str]:
    """The outputs, but for indices: the scores that an index is picked from stand in for it."""
    choices = [node for node in graph.nodes if node.index_count(graph)]
    indices = {choice.output for choice in choices}
    for move in graph.of_type(ir.Rearrangement):
        if indices.issuperset(move.inputs):
            indices.add(move.output)
    outputs = [port.tensor for port in graph.outputs if port.tensor not in indices]
    return list(dict.fromkeys(outputs + [name for choice in choices for name in choice.inputs]))


def _signal_powers(names: list[str], traces: Iterable[dict[str, Array]]) -> dict[str, float]:
    """Each tensor's variance across samples, summed over its elements."""
    seen: dict[str, list[Array]] = {name: [] for name in names}
    for trace in traces:
        for name in names:
            seen[name].append(trace[name])
    powers = {}
    for name, values in seen.items():
        with np.errstate(all="ignore"):
            variance = np.var(values, axis=0, dtype=np.float64).sum()
        powers[name] = float(variance or np.square(values[0], dtype=np.float64).sum() or 1)
    return powers

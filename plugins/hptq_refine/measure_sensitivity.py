"""The `measure-sensitivity` pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import (
    Executor,
    backward,
    scorer_of,
    through_time,
    unit_groups,
    with_arguments,
    with_blends,
)
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass, fitting_samples
from hptq_tvm.progress import track

from .sampling import Selection, affordable, check_positive

#: A large model gets fewer samples: each of its channels has more pixels to average over.
_MOST_VALUES, _LEAST_SAMPLES = 40_000_000, 16
#: A streaming model's steps are alike, so it gets this many times as many. Noise is followed
#: through runs of this length, which is about as long as a gate remembers it.
_MORE_STEPS, _RUN_LENGTH = 4, 32
#: Steps in doubt are looked for while that computes this many values, where a model has at most
#: this many scores. Among more, as in a mask of frequencies, some are always in doubt.
_SEARCHED_VALUES, _FEW_SCORES = 4_000_000_000, 16


@dataclass(frozen=True)
class MeasureSensitivity(Pass):
    """Measure how much noise in each channel of each tensor reaches the model's outputs.

    Random directions go backward from the outputs, so one sweep a sample measures every tensor.
    Later passes weigh their errors by the result; without it, they count all channels alike.
    In a streaming model they go on through the states, to the steps before.

    samples: how many to run at most.
    """

    name = "measure-sensitivity"

    samples: int = 64

    def __post_init__(self) -> None:
        check_positive(self.name, samples=self.samples)

    def apply(self, graph: Graph) -> Graph:
        count = min(self.samples, max(affordable(graph, _MOST_VALUES), _LEAST_SAMPLES))
        samples, judged = Selection.of(count), _judged_tensors(graph)
        if graph.streams:
            samples = Selection.in_runs(_MORE_STEPS * count, _RUN_LENGTH, _doubts(graph))
        if estimated := sorted({node.full_name for node in graph.nodes if node.estimates_gradient}):
            graph = graph.with_note(
                f"Sensitivity goes through {', '.join(estimated)} by finite differences,"
                " for want of a gradient."
            )
        executor, rng = Executor(with_arguments(graph)), np.random.default_rng(0)
        scorers = {} if graph.streams else _scorers(graph)
        kept = {*judged, *(x for n in scorers for x in (*n.inputs, n.output))}
        kept |= {
            x
            for n in executor.graph.nodes
            if n.output in kept
            for x in n.inputs
            if x not in graph.tensors
        }
        traces = (executor.trace(graph.feed(sample)) for sample in samples)
        seen = [{name: trace[name] for name in kept & trace.keys()} for trace in traces]
        signal, cases = _signal_powers(graph, judged, seen), with_blends(seen) if scorers else []
        powers = {n: np.zeros((len(samples), 2, t.channels)) for n, t in graph.tensors.items()}
        done = 0
        for run in track(runs := samples.runs(), "Measuring sensitivity", len(runs)):
            steps = [executor.trace(graph.feed(sample)) for sample in run]
            # For signs z, the mean of (z . J e)**2 is |J e|**2: the noise that e causes.
            seeds = [
                {n: _signs(graph[n], power, rng) for n, power in signal.items()} for _ in steps
            ]
            with np.errstate(all="ignore"):
                through = {
                    node: _over_cases(graph, node, cases, signal[port.tensor].flat[0], rng)
                    for node, port in scorers.items()
                }
                for step, name, *parts in through_time(graph, steps, seeds.__getitem__, through):
                    powers[name][done + step] = [np.einsum("hwc,hwc->c", x, x) for x in parts]
            done += len(steps)
        return graph.update(
            tensors=[replace(graph[n], sensitivity=_steady_mean(x)) for n, x in powers.items()]
        )


def _doubts(graph: Graph) -> Array | None:
    """If a stream ends in one score: how far each step's is from being sure.

    A wake word is rare, and noise reaches its score nowhere else.
    """
    (port, *others), samples = graph.plain_outputs, fitting_samples()
    if (
        others
        or graph.is_body
        or not scorer_of(graph, port)
        or graph[port.tensor].size > _FEW_SCORES
    ):
        return None
    executor, doubts = Executor(graph), np.zeros(len(samples))
    for number, sample in enumerate(samples[: affordable(graph, _SEARCHED_VALUES)]):
        scores = port.from_tensor(executor.trace(graph.feed(sample))[port.tensor])
        doubts[number] = np.sum(np.abs(scores * (1 - scores)))
    return np.nan_to_num(doubts)


def _steady_mean(powers: Array) -> Array:
    """The mean over the samples of (sample, 2, channel), in which each sample has the same say.

    Before a sigmoid, a sample in doubt can outweigh all others. It then sets the size of the
    result, but not which of the channels matter.
    """
    powers = np.nan_to_num(powers, posinf=1e38)
    every, means = powers[:, 0], powers[:, 0].mean(axis=0)
    if not means.any():
        return powers.mean(axis=0)
    sizes = (every[:, means > 0] / means[means > 0]).mean(axis=1)
    return (powers[sizes > 0] / sizes[sizes > 0, None, None]).mean(axis=0)


def _scorers(graph: Graph) -> dict[ir.Node, ir.Port]:
    """The layers whose scores are an output, and go nowhere else."""
    found = {node: port for port in graph.outputs if (node := scorer_of(graph, port))}
    return {n: p for n, p in found.items() if all(x.copies for x in graph.consumers(n.output))}


def _signs(tensor: ir.Tensor, power: Array, rng: np.random.Generator) -> Array:
    return (rng.choice([-1, 1], tensor.shape) / power**0.5).astype(np.float32)


def _over_cases(
    graph: Graph,
    scorer: ir.Node,
    cases: Sequence[tuple[float, Mapping[str, Array]]],
    power: Array,
    rng: np.random.Generator,
) -> list[Array]:
    """A gradient at each of the scorer's inputs, whose mean square is that over all the cases."""
    totals = [np.zeros(graph[name].shape, np.float32) for name in scorer.inputs]
    for weight, values in cases:
        seed = _signs(graph[scorer.output], power / weight, rng)
        for total, part in zip(totals, backward(scorer, values, seed), strict=False):
            total += part
    return totals


def _judged_tensors(graph: Graph) -> list[str]:
    """The outputs, but for indices: the scores that an index is picked from stand in for it."""
    choices = [node for node in graph.nodes if node.index_count(graph)]
    indices = set(filter(graph.index_count, graph.tensors))
    for move in graph.of_type(ir.Rearrangement):
        if indices.issuperset(move.inputs):
            indices.add(move.output)
    names = [port.tensor for port in graph.plain_outputs] + [
        x for node in choices for x in node.inputs
    ]
    return [name for name in dict.fromkeys(names) if name not in indices]


def _signal_powers(
    graph: Graph, names: list[str], traces: Sequence[dict[str, Array]]
) -> dict[str, Array]:
    """For each element, the variance across samples of all the elements that share its unit."""
    powers = {}
    for name in names:
        values = [trace[name] for trace in traces]
        with np.errstate(all="ignore"):
            variances = np.nan_to_num(np.var(values, axis=0, dtype=np.float64))
            steady = np.square(values[0], dtype=np.float64).sum() or 1
        groups = unit_groups(graph, name, variances)
        totals = np.bincount(groups.ravel(), variances.ravel())
        powers[name] = np.where(totals > 0, totals, steady)[groups]
    return powers

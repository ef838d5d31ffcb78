"""Estimates the SQNR that new samples will get, from a few that nothing was fitted on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..data import Samples
from ..ir import Array, Graph, Node, Port, closed_loop
from .doubt import Ranked, scorer_of, with_blends
from .executor import Executor, run_node
from .fidelity import LIMIT_DB, MOST_COLUMNS, unit_groups
from .runs import afresh, runs_of

Values = Mapping[str, Array]

#: Each sample's error is tried on as many cases as make about this many trials in all.
_TRIALS = 4096
#: A sample's squared error is taken to have this deviation over its mean. It is sqrt(2 / 4), that
#: of a normal error in four directions.
_USUAL_SPREAD = 0.7
#: So many samples tell the variance of a large output without the help of others.
_ENOUGH_SAMPLES = 8


@dataclass(frozen=True)
class Estimate:
    """An output's fidelity: that of its worst columns, if they have units of their own."""

    #: For each sample, the squared error over the output's variance.
    ratios: Array

    @property
    def decibels(self) -> float:
        return _decibels(self.ratios.mean())

    @property
    def cautious(self) -> float:
        """Less a margin for the samples' number. Their own spread is no guide to it: errors have
        long tails, and samples that agree well are those that missed the tail."""
        return _decibels(self.ratios.mean() * (1 + _USUAL_SPREAD / len(self.ratios) ** 0.5))

    def beats(self, other: Estimate) -> bool:
        """Whether it is better, on the same samples, by more than one standard error."""
        if not np.isfinite(other.ratios).all():
            return bool(np.isfinite(self.ratios).all())
        gains = other.ratios - self.ratios
        return len(gains) > 1 and bool(gains.mean() > gains.std() / len(gains) ** 0.5)


def _decibels(ratio: float) -> float:
    if not math.isfinite(ratio):
        return -LIMIT_DB
    return float(np.clip(-10 * math.log10(max(ratio, 1e-300)), -LIMIT_DB, LIMIT_DB))


class Judge:
    """Compares quantized forms of one float graph with it on `samples`, or with its `witness`.

    The `others` may have been fitted on. Only their float values are used: they tell how much a
    small output varies, and how often a classifier is in doubt.

    A streaming model starts each run of steps from zero, and then meets its own state. Its
    estimates have one ratio a run. The witness is called once for each sample, in their order.
    """

    def __init__(
        self,
        graph: Graph,
        samples: Iterable[Values],
        others: Iterable[Values] = (),
        witness: Callable[[Values], Values] | None = None,
    ) -> None:
        runs = runs_of(samples if isinstance(samples, Samples) else list(samples), graph.streams)
        self._graph, self._runs = graph, [list(afresh(graph, run)) for run in runs]
        ports, steps = graph.plain_outputs, [sample for run in self._runs for sample in run]
        self._scorers = {p.name: None if graph.streams else scorer_of(graph, p) for p in ports}
        scorers = [node for node in self._scorers.values() if node]
        self._kept = {port.tensor for port in ports}
        self._kept |= {name for node in scorers for name in (*node.inputs, node.output)}
        small = scorers or any(graph[p.tensor].size <= MOST_COLUMNS for p in ports)
        few, executor = len(steps) < _ENOUGH_SAMPLES, Executor(graph)
        self._exact = list(map(self._keep, self.replay(graph, executor.trace)))
        for sample in others if small or few else ():
            self._exact.append(self._keep(executor.trace(graph.feed(sample))))
        self._truths = [witness(sample) if witness else {} for sample in steps]

    def replay(self, graph: Graph, trace: Callable[[Values], dict[str, Array]]) -> Iterator[Values]:
        """What `trace` makes of each sample's feed, for `estimate`."""
        return (x for run in self._runs for x in closed_loop(graph, map(graph.feed, run), trace))

    def _keep(self, trace: Values) -> Values:
        return {name: trace[name] for name in self._kept}

    def estimate(self, graph: Graph, traces: Iterable[Values] | None = None) -> dict[str, Estimate]:
        """By output. `traces` are the quantized graph's real values, or else it is simulated."""
        if traces is None:
            traces = self.replay(graph, Executor(graph, quantized=True).trace)
        got = list(map(self._keep, traces))
        with np.errstate(all="ignore"):
            found = {port.name: self._output(graph, port, got) for port in graph.plain_outputs}
        surprises = zip(found, graph.roles.surprise if graph.roles else (), strict=False)
        return found | {name: Estimate(found[name].ratios + noise) for name, noise in surprises}

    def _output(self, graph: Graph, port: Port, got: Sequence[Values]) -> Estimate:
        exact = np.array([port.from_tensor(x[port.tensor]) for x in self._exact], np.float64)
        truths = np.array(
            [
                np.reshape(x[port.name], port.shape) if _gives(x, port) else own
                for x, own in zip(self._truths, exact, strict=False)
            ],
            np.float64,
        )
        errors = (truths - [port.from_tensor(x[port.tensor]) for x in got]) ** 2
        variances = exact.var(axis=0, ddof=min(len(exact) - 1, 1))
        groups = unit_groups(graph, port.tensor, variances).ravel()
        noises = np.array([np.bincount(groups, error.ravel()) for error in errors])
        if scorer := self._scorers[port.name]:
            node = graph.producer(scorer.output) or scorer
            # The trials cannot see how far the float graph is from the witness.
            apart = np.square(truths - exact[: len(got)]).reshape(len(got), -1).sum(axis=1)
            noises = (apart + self._tried(graph, node, got))[:, None]
        # Where the samples do not differ, the value's own power stands in for its variance.
        signals = np.bincount(groups, (variances if variances.any() else exact[0] ** 2).ravel())
        ratios = np.where(noises == 0, 0, noises / signals)
        if graph.streams:
            ratios = np.array([x.mean(axis=0) for x in np.array_split(ratios, len(self._runs))])
        return Estimate(ratios[:, np.nan_to_num(ratios.mean(axis=0), nan=np.inf).argmax()])

    def _tried(self, graph: Graph, node: Node, got: Sequence[Values]) -> Array:
        """For each sample, the scores' mean noise if all cases had its error before the scorer."""
        cases, scorer = with_blends(self._exact), self._graph.producer(node.output) or node
        inputs = [[values[name] for name in node.inputs] for _, values in cases]
        scores = [run_node(self._graph, scorer, given) for given in inputs]
        ranked = [list(map(Ranked, given)) for given in inputs]
        weights, rng = np.array([weight for weight, _ in cases]), np.random.default_rng(0)
        count, noises = min(max(_TRIALS // len(got), 1), len(cases)), []
        for exact, rounded in zip(self._exact, got, strict=False):
            errors = [Ranked(exact[x]).by_rank(rounded[x] - exact[x]) for x in node.inputs]
            # The integer scorer has an error of its own, beside that of its simulation.
            simulated = run_node(graph, node, [rounded[name] for name in node.inputs], True)
            noise = _power(simulated - rounded[node.output])
            for case in rng.choice(len(cases), count, replace=False):
                moved = list(map(Ranked.plus, ranked[case], errors))
                tried = _power(run_node(graph, node, moved, True) - scores[case])
                noise += tried * weights[case] * len(cases) / count
            noises.append(noise)
        return np.array(noises)


def _power(values: Array) -> float:
    return float(np.square(values, dtype=np.float64).sum())


def _gives(outputs: Values, port: Port) -> bool:
    """A pass may have added or reshaped an output, which the source model then lacks."""
    return port.name in outputs and np.size(outputs[port.name]) == math.prod(port.shape)

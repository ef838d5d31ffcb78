"""Samples as runs of steps, over each of which a streaming model keeps its state."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..data import Samples
from ..ir import Array, Graph, Repeating, closed_loop
from .executor import Executor

Sample = Mapping[str, Array]
Steps = Samples | Sequence[Sample]


def runs_of(samples: Steps, streams: bool) -> Sequence[Steps]:
    """Samples that know of no sequences are one run, and so are any for a model without state."""
    if streams and isinstance(samples, Samples) and samples.in_sequences:
        return samples.sequences()
    return [samples] if len(samples) else []


def leading_runs(samples: Steps, count: int) -> list[Steps]:
    """The first runs, with at most `count` steps in all."""
    runs: list[Steps] = []
    for run in runs_of(samples, True):
        if room := count - sum(map(len, runs)):
            runs.append(run[:room])
    return runs


def judged_part(graph: Graph, samples: Samples, count: int) -> Samples:
    """At most `count` of the samples: a random choice, or for a streaming model whole runs."""
    if not graph.streams or len(samples) <= count:
        return samples.subset(count)
    lengths = [len(run) for run in runs_of(samples, True)]
    runs = np.split(np.arange(len(samples)), np.cumsum(lengths)[:-1])
    order = np.random.default_rng(0).permutation(len(runs))
    return samples.take(np.concatenate([runs[number] for number in order])[:count].tolist())


def afresh(graph: Graph, run: Steps) -> Iterator[Sample]:
    """The steps without the states that were recorded with them, so that they start from zero."""
    states = {start.name for start, _ in graph.states}
    return ({name: x for name, x in sample.items() if name not in states} for sample in run)


def recorded_steps(node: Repeating, inputs: Sequence[Array], body: Executor) -> Iterator[Sample]:
    """A whole sample of the body for each step that the node takes on these inputs."""
    for trace in closed_loop(node.body, node.feeds(inputs), body.trace):
        yield {port.name: port.from_tensor(trace[port.tensor]) for port in node.body.inputs}


def with_states(graph: Graph, samples: Samples) -> Samples:
    """Each step with the states that the float graph meets there, which makes it a whole sample."""
    ports = [start for start, _ in graph.states if start.name not in samples.shapes]
    if not ports:
        return samples
    executor, whole = Executor(graph), samples.whole()
    traces = (x for run in runs_of(whole, True) for x in executor.trace_steps(run))
    rows = ({port.name: port.from_tensor(x[port.tensor]) for port in ports} for x in traces)
    filled = whole.with_columns({port.name: port.shape for port in ports}, rows)
    return filled.take(samples.positions)

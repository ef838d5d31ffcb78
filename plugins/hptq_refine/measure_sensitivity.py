"""The `measure-sensitivity` pass, and its backward pass through a float graph."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, scorer_of, unit_groups, with_blends
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass
from hptq_tvm.progress import track

from .sampling import Selection, affordable, check_positive

#: A large model gets fewer samples: each of its channels has more pixels to average over.
_MOST_VALUES, _LEAST_SAMPLES = 40_000_000, 16

#: A little gradient passes a clamp, since other samples may wake a channel that these leave shut.
#: More would swamp the rest: trained models have dead channels with very large weights.
_LEAK = np.float32(0.002)
#: The distance between neighbouring bfloat16 values, as a share of their size.
_NUDGE = 2.0**-8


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
        count = min(self.samples, max(affordable(graph, _MOST_VALUES), _LEAST_SAMPLES))
        samples, judged = Selection.of(count), _judged_tensors(graph)
        if estimated := sorted({node.full_name for node in graph.nodes if node.estimates_gradient}):
            graph = graph.with_note(
                f"Sensitivity goes through {', '.join(estimated)} by finite differences,"
                " for want of a gradient."
            )
        executor, rng = Executor(with_arguments(graph)), np.random.default_rng(0)
        scorers = _scorers(graph)
        kept = {*judged, *(x for n in scorers for x in (*n.inputs, n.output, _argument(n)))}
        traces = (executor.trace(graph.feed(sample)) for sample in samples)
        seen = [{name: trace[name] for name in kept & trace.keys()} for trace in traces]
        signal, cases = _signal_powers(graph, judged, seen), with_blends(seen) if scorers else []
        powers = {n: np.zeros((len(samples), 2, t.channels)) for n, t in graph.tensors.items()}
        for number, sample in enumerate(track(samples, "Measuring sensitivity", len(samples))):
            values = executor.trace(graph.feed(sample))
            # For signs z, the mean of (z . J e)**2 is |J e|**2: the noise that e causes.
            seeds = {name: _signs(graph[name], power, rng) for name, power in signal.items()}
            with np.errstate(all="ignore"):
                through = {
                    node: _over_cases(graph, node, cases, signal[port.tensor].flat[0], rng)
                    for node, port in scorers.items()
                }
                for name, *parts in gradients(graph, values, seeds, through):
                    powers[name][number] = [np.einsum("hwc,hwc->c", x, x) for x in parts]
        return graph.update(
            tensors=[replace(graph[n], sensitivity=_steady_mean(x)) for n, x in powers.items()]
        )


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
        unclamped = seed * _is_open(scorer, values[scorer.output])
        for total, part in zip(totals, _backward(scorer, values, seed, unclamped), strict=False):
            total += part
    return totals


def _judged_tensors(graph: Graph) -> list[str]:
    """The outputs, but for indices: the scores that an index is picked from stand in for it."""
    choices = [node for node in graph.nodes if node.index_count(graph)]
    indices = set(filter(graph.index_count, graph.tensors))
    for move in graph.of_type(ir.Rearrangement):
        if indices.issuperset(move.inputs):
            indices.add(move.output)
    names = [port.tensor for port in graph.outputs] + [x for node in choices for x in node.inputs]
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


def _argument(layer: ir.Node) -> str:
    return f"{layer.output}\0argument"


def with_arguments(graph: Graph) -> Graph:
    """The graph with a tensor for each activation's argument that its result does not reveal."""
    nodes: list[ir.Node] = []
    tensors = dict(graph.tensors)
    for node in graph.nodes:
        if isinstance(node, ir.Layer) and node.activation.is_curved:
            name = _argument(node)
            tensors[name] = ir.Tensor(name=name, shape=graph[node.output].shape)
            nodes.append(replace(node, output=name, activation=ir.IDENTITY))
            node = ir.operator("hptq.map")(
                name=node.name, inputs=(name,), output=node.output, activation=node.activation
            )
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes), tensors=tensors)


def gradients(
    graph: Graph,
    values: Mapping[str, Array],
    seeds: Mapping[str, Array],
    through: Mapping[ir.Node, Sequence[Array]] | None = None,
) -> Iterator[tuple[str, Array, Array]]:
    """For each tensor that `sum(seeds * values)` depends on: its name, the gradient there, and
    the same with zeros where the activation clamps. `values` is a trace of `with_arguments`.

    `through` replaces what some nodes hand back to their inputs.
    """
    pending = dict(seeds)
    for node in reversed(graph.nodes):
        if pending.keys().isdisjoint(node.outputs):
            continue
        gradient, *more = (
            pending.pop(name) if name in pending else np.zeros_like(values[name])
            for name in node.outputs
        )
        yield from zip(node.more_outputs, more, more, strict=True)
        unclamped = gradient * _is_open(node, values[node.output])
        yield node.output, gradient, unclamped
        parts = (through or {}).get(node) or _backward(node, values, gradient, unclamped, *more)
        for name, part in zip(node.inputs, parts, strict=False):
            pending[name] = pending[name] + part if name in pending else part
    for name, gradient in pending.items():
        yield name, gradient, gradient


def _backward(
    node: ir.Node, values: Mapping[str, Array], gradient: Array, unclamped: Array, *more: Array
) -> Sequence[Array]:
    if isinstance(node, ir.Layer):
        gradient = unclamped + _LEAK * (gradient - unclamped)
        if node.activation.is_curved:
            gradient *= _derivative(node.activation, values[_argument(node)])
    return node.gradient([values[name] for name in node.inputs], gradient, *more)


def _is_open(node: ir.Node, y: Array) -> Array | np.bool_:
    activation = node.activation if isinstance(node, ir.Layer) else ir.IDENTITY
    above = np.True_ if activation.low is None else y > activation.low
    return above if activation.high is None else above & (y < activation.high)


def _derivative(activation: ir.Activation, x: Array) -> Array:
    if activation.slope is not None:
        return np.where(x < 0, activation.slope, np.float32(1))
    assert activation.function is not None
    # The slope at each bfloat16 value that occurs is a table of at most 2**16 entries.
    index = np.ascontiguousarray(x, np.float32).view(np.uint32) >> 16
    used = np.flatnonzero(np.bincount(index.ravel()))
    points = (used.astype(np.uint32) << 16).view(np.float32).astype(np.float64)
    nudge = np.maximum(np.abs(points) * _NUDGE, 1e-9)
    slopes = np.zeros(used[-1] + 1, np.float32)
    with np.errstate(all="ignore"):
        rise = activation.function(points + nudge) - activation.function(points - nudge)
        slopes[used] = np.nan_to_num(rise / (2 * nudge), posinf=0, neginf=0)
    return slopes[index] if activation.scale is None else slopes[index] * activation.scale

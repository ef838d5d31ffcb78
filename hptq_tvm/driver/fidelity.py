"""The `measure-fidelity` pass: what new samples can expect, and where the loss arises."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from .. import reference
from ..calibration import (
    Estimate,
    Executor,
    Judge,
    Sqnr,
    collect_statistics,
    judged_part,
    run_node,
    sqnr,
)
from ..calibration.judge import Values
from ..calibration.runs import Steps, afresh, runs_of
from ..errors import HptqError, warn
from ..frontend import SourceModel
from ..ir import Array, Assessment, Fidelity, Graph, Level
from ..lowering import lower
from ..package.clipping import EdgeCounts, affordable_traces
from ..pipeline import Pass, fitting_samples, held_aside_samples
from ..progress import track
from ..report.verdict import POOR_DB, remedy

#: The measurement may take the work of this many multiply-accumulates in the numpy reference.
_BUDGET, _FEWEST, _MOST = 15 * 10**9, 8, 64
#: A streaming model's error builds up over time, so it runs this many times as many steps.
_MORE_STEPS = 16
#: The float model alone is about this many times as fast, and runs on as many times the samples.
_FLOAT_SPEED = 4
#: A layer's own figure needs all their tensors in memory at once.
_OWN_SAMPLES = 4

_source: ContextVar[SourceModel | None] = ContextVar("source", default=None)


@contextmanager
def measuring_against(model: SourceModel | None) -> Iterator[None]:
    """Inside, fidelity is measured against this model's own runtime. Saved IR has none."""
    token = _source.set(model)
    try:
        yield
    finally:
        _source.reset(token)


@dataclass(frozen=True)
class MeasureFidelity(Pass):
    """Record the SQNR that each output can expect on new samples, and that of each tensor.

    The integer reference runs on the samples held aside, against the source model in its own
    runtime. It changes nothing that the model computes.

    samples: how many to run. By default 8 to 64, the fewer the larger the model. A streaming
    model runs 64 to 1,024 steps, on its own integer state.
    """

    name = "measure-fidelity"
    enters_bodies = False
    needs = Level.QUANTIZED

    samples: int | None = None

    def __post_init__(self) -> None:
        if self.samples is not None and self.samples < 1:
            raise HptqError(f"{self.name}.samples must be at least 1, not {self.samples}.")

    def _count(self, graph: Graph) -> int:
        fewest, most = (_MOST, _MORE_STEPS * _MOST) if graph.streams else (_FEWEST, _MOST)
        return self.samples or min(max(affordable_traces(graph, _BUDGET), fewest), most)

    def apply(self, graph: Graph) -> Graph:
        count, fitted = self._count(graph), fitting_samples()
        aside = judged_part(graph, held_aside_samples(), count)
        if graph.streams:
            samples: Steps = aside or judged_part(graph, fitted, count)
        else:  # Fitted samples make up the number. They can lower the figure, and never raise it.
            samples = [*aside, *fitted.subset(count - len(aside))]
        runs = [list(afresh(graph, run)) for run in runs_of(samples, graph.streams)]
        judged, source = len(aside) or len(samples), _source.get()
        has_more = len(fitted) > count or (graph.streams and aside)
        others = fitted.subset(_FLOAT_SPEED * count) if has_more else ()
        if aside:  # No pass has run these yet, and this raises if the model is not finite on one.
            collect_statistics(graph, aside)
        truths = [x for run in runs for x in source.run_steps(run)] if source else []
        unread = iter(truths)
        judge = Judge(graph, samples, others, (lambda _: next(unread)) if source else None)
        meters = _Meters(graph, truths if graph.was_quantized else ())
        estimates = judge.estimate(graph, meters.measure(runs)).values()
        figures = (min(x.cautious, Estimate(x.ratios[:judged]).cautious) for x in estimates)
        assessment = Assessment(
            sqnr_db=tuple(round(figure, 1) for figure in figures),
            samples=judged,
            unseen=bool(aside and graph.roles and graph.roles.unseen),
            **meters.against_the_twin(),
        )
        graph = replace(meters.recorded(), assessment=assessment)
        for number, port in enumerate(graph.plain_outputs):
            if (decibels := assessment.sqnr_db[number]) < POOR_DB and not assessment.matches_source(
                number
            ):
                warn(
                    f"Output {port.name!r} has poor fidelity: {decibels:.1f} dB SQNR. Check that"
                    " the samples are preprocessed as in training, see the worst layers in"
                    f" report.html, or {remedy(graph)}."
                )
        return graph


class _Meters:
    """Each tensor's SQNR and clipping in the whole integer model, gathered a sample at a time."""

    def __init__(self, graph: Graph, truths: Sequence[Values]) -> None:
        """`truths` are a quantized source's own outputs, for each sample."""
        self._truths = iter(truths)
        self._source = {
            port: Sqnr() for port in graph.plain_outputs if truths and port.name in truths[0]
        }
        self._graph, self._integer = graph, lower(graph)
        self._accumulated = {name: Sqnr() for name in graph.tensors}
        self._edges, self._traces = EdgeCounts(self._integer), list[dict[str, Array]]()

    def measure(self, runs: Sequence[Sequence[Values]]) -> Iterator[Values]:
        """Each sample's trace through the integer model, in real values."""
        integer, executor = self._integer, Executor(self._graph)
        sides = ((executor.trace_steps(run), reference.trace_steps(integer, run)) for run in runs)
        pairs = (pair for both in sides for pair in zip(*both, strict=True))
        for exact, codes in track(pairs, "Measuring fidelity", sum(map(len, runs))):
            got = {name: integer[name].grid.decode(codes[name]) for name in exact}
            for name, meter in self._accumulated.items():
                meter.add(exact[name], got[name])
            truth = next(self._truths, {})
            for port, meter in self._source.items():
                meter.add(port.from_tensor(exact[port.tensor]).ravel(), truth[port.name].ravel())
            self._edges.add(codes)
            self._traces = [*self._traces, exact][:_OWN_SAMPLES]
            yield got

    def against_the_twin(self) -> dict[str, Any]:
        """For `Assessment`, if the source was quantized."""
        if len(self._source) < len(self._graph.plain_outputs):
            return {}
        sides = self._source.values(), (self._accumulated[port.tensor] for port in self._source)
        source, ours = (tuple(round(meter.decibels, 1) for meter in side) for side in sides)
        return {"source_db": source, "twin_db": ours}

    def recorded(self) -> Graph:
        graph, edges = self._graph, self._edges.baselines(self._graph)
        return graph.update(
            tensors=[
                replace(tensor, fidelity=self._fidelity(name), clipping=edges.get(name))
                for name, tensor in graph.tensors.items()
            ]
        )

    def _fidelity(self, name: str) -> Fidelity:
        """The layer's own figure is with only that layer quantized."""
        own = total = self._accumulated[name].decibels
        if node := self._graph.producer(name):
            inputs = ([trace[n] for n in node.inputs] for trace in self._traces)
            alone = (run_node(self._graph, node, given, True, output=name) for given in inputs)
            own = sqnr((trace[name] for trace in self._traces), alone)
        return Fidelity(own=round(own, 2), accumulated=round(total, 2))

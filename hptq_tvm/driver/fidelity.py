"""Measures where the integer model parts from the float one."""

from __future__ import annotations

import warnings

from .. import reference
from ..calibration import Executor, Sqnr, run_node, sqnr
from ..data import Samples
from ..errors import HptqWarning
from ..ir import Array, Fidelity, Graph
from ..lowering import lower
from ..progress import track

#: Below this, the noise is a third of the signal's spread, and answers commonly change.
_POOR_SQNR = 10.0
#: A layer's own figure needs all their tensors in memory at once.
_OWN_SAMPLES = 4


def measure_fidelity(graph: Graph, samples: Samples) -> dict[str, Fidelity]:
    """Each tensor's SQNR, with only its own layer quantized and in the whole integer model."""
    executor, integer = Executor(graph), lower(graph)
    accumulated, traces = {name: Sqnr() for name in graph.tensors}, list[dict[str, Array]]()
    for sample in track(samples, "Measuring fidelity"):
        values = executor.trace(graph.feed(sample))
        codes = reference.trace(integer, reference.quantize_inputs(integer, sample))
        for name, value in values.items():
            accumulated[name].add(value, integer[name].grid.decode(codes[name]))
        traces = [*traces, values][:_OWN_SAMPLES]

    def fidelity(name: str) -> Fidelity:
        own = total = accumulated[name].decibels
        if node := graph.producer(name):
            alone = (
                run_node(graph, node, [t[n] for n in node.inputs], True, output=name)
                for t in traces
            )
            own = sqnr((trace[name] for trace in traces), alone)
        return Fidelity(own=round(own, 2), accumulated=round(total, 2))

    return {name: fidelity(name) for name in graph.tensors}


def warn_of_poor_outputs(graph: Graph) -> None:
    for port in graph.outputs:
        fidelity = graph[port.tensor].fidelity
        if fidelity and fidelity.accumulated < _POOR_SQNR:
            warnings.warn(
                f"Output {port.name!r} has poor fidelity: {fidelity.accumulated:.1f} dB SQNR."
                " Check that the samples are preprocessed as in training, see the worst layers in"
                " report.html, or try --preset best with --min-sqnr 20.",
                HptqWarning,
                stacklevel=2,
            )

"""Measures where the integer model parts from the float one."""

from __future__ import annotations

import warnings
from collections import defaultdict

from .. import reference
from ..calibration import Executor, Sqnr
from ..data import Samples
from ..errors import HptqWarning
from ..ir import Fidelity, Graph
from ..lowering import lower
from ..progress import track

#: Below this, noise is a third of the signal's spread, and answers commonly change.
POOR_SQNR = 10.0
_LIMIT = 200.0  # stands for an exact tensor, since JSON has no infinity


def measure_fidelity(graph: Graph, samples: Samples) -> dict[str, Fidelity]:
    """For each tensor: its layer's SQNR given the float inputs, and its SQNR in the whole model."""
    exact, rounded, integer = Executor(graph), Executor(graph, quantized=True), lower(graph)
    own, accumulated = defaultdict[str, Sqnr](Sqnr), defaultdict[str, Sqnr](Sqnr)
    for sample in track(samples, "Measuring fidelity"):
        values = exact.trace(graph.feed(sample))
        codes = reference.trace(integer, reference.quantize_inputs(integer, sample))
        alone = rounded.trace_layers(values)
        for name, value in values.items():
            accumulated[name].add(value, integer[name].grid.decode(codes[name]))
            own[name].add(value, alone[name])
    return {
        name: Fidelity(own=_decibels(own[name]), accumulated=_decibels(accumulated[name]))
        for name in graph.tensors
    }


def _decibels(sqnr: Sqnr) -> float:
    return round(min(max(sqnr.db, -_LIMIT), _LIMIT), 2)


def warn_of_poor_outputs(graph: Graph) -> None:
    for port in graph.outputs:
        fidelity = graph[port.tensor].fidelity
        if fidelity and -_LIMIT < fidelity.accumulated < POOR_SQNR:
            warnings.warn(
                f"Output {port.name!r} has poor fidelity: {fidelity.accumulated:.1f} dB SQNR against"
                " the float model. Check that the samples are preprocessed as in training, see the"
                " worst layers in report.html, or try --preset best with --min-sqnr 20.",
                HptqWarning,
                stacklevel=2,
            )

"""Warnings where an output does worse than the compile stated, or than its one figure shows."""

from collections.abc import Mapping

import numpy as np

from ..calibration import sqnr, unit_groups
from ..errors import warn
from ..ir import Array, Graph, Port

#: For each small output, every sample's float and integer values, flat.
Pairs = dict[str, list[tuple[Array, Array]]]

#: It is no chance if this many samples fall a whole bit short.
_TELLING_SAMPLES, _ONE_BIT_DB = 16, 6.0
#: A shortfall counts from here at most, since nobody misses what lies above it.
_AMPLE_DB = 26.0


def warn_of_shortfalls(
    graph: Graph, sqnr_db: Mapping[str, float], pairs: Pairs, count: int
) -> None:
    if count < _TELLING_SAMPLES:
        return
    for port in graph.plain_outputs:
        if port.name in pairs:
            _warn_of_a_column(graph, port, sqnr_db[port.name], *np.swapaxes(pairs[port.name], 0, 1))
    stated = graph.assessment.sqnr_db if graph.assessment else ()
    for port, expected in zip(graph.plain_outputs, stated, strict=False):
        if sqnr_db[port.name] < min(expected, _AMPLE_DB) - _ONE_BIT_DB:
            warn(
                f"Output {port.name!r} gets {sqnr_db[port.name]:.1f} dB on these samples, where the"
                f" compile stated {expected:.1f}. They differ from the calibration samples, or vary"
                " less: compile again, with samples like these among those."
            )


def _warn_of_a_column(graph: Graph, port: Port, whole: float, exact: Array, got: Array) -> None:
    groups = unit_groups(graph, port.tensor, exact.var(axis=0, dtype=np.float64))
    members = (np.flatnonzero(groups == group) for group in np.unique(groups))
    worst, first = min((sqnr(exact[:, x], got[:, x]), x[0]) for x in members)
    if worst < min(whole - _ONE_BIT_DB, _AMPLE_DB) - _ONE_BIT_DB:
        warn(
            f"Element {first} of output {port.name!r} gets only {worst:.1f} dB, which the larger"
            f" elements hide in the whole output's {whole:.1f}. The presets best and int8 give an"
            " output's columns their own scales."
        )

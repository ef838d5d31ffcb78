"""The `widen-sensitive` pass."""

from __future__ import annotations

from dataclasses import dataclass

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Level
from hptq_tvm.pipeline import Pass

from ._spans import with_spans
from ._widths import Family, by_merit, decibels, describe, grid_families, widened

#: A tensor is worth widening if it causes this share of all the noise, or more.
_LEAST_SHARE = 0.1
#: It must also cause this many times its share of the work.
_LEAST_MERIT = 8
#: The largest tensors set the RAM. They widen only if they alone keep the outputs under this SQNR.
_RUINED_DB = 18.0


@dataclass(frozen=True)
class WidenSensitive(Pass):
    """Widen to 16 bits the few tensors whose rounding ruins the outputs.

    It goes by `measure-sensitivity`, and does nothing without it.

    macs: the greatest share of the multiply-accumulates that may read 16 bits.
    enough: leave a tensor alone if its rounding by itself leaves this SQNR, in dB.
    """

    name = "widen-sensitive"
    needs = Level.FLOAT | Level.ACTIVATIONS

    macs: float = 0.1
    enough: float = 36.0

    def __post_init__(self) -> None:
        if not 0 <= self.macs <= 1:
            raise HptqError(
                f"{self.name}.macs cannot be {self.macs}: it takes a share from 0 to 1."
            )

    def apply(self, graph: Graph) -> Graph:
        if any(tensor.sensitivity is None for tensor in graph.tensors.values()):
            return graph
        graph = with_spans(graph)
        if not (chosen := self._choose(graph)):
            return graph
        result = widened(graph, chosen)
        return result.with_note(f"Widened the sensitive {describe(graph, result, chosen)}.")

    def _choose(self, graph: Graph) -> list[Family]:
        families, macs = grid_families(graph), graph.macs() or 1
        noise, largest = sum(f.noise for f in families), max(f.size for f in families)
        spent = sum(f.macs for f in families if graph[f.tensors[0]].grid.bits == 16)
        chosen = []
        for family in by_merit(graph, families):
            alone = decibels(family.noise)
            if alone >= (_RUINED_DB if 2 * family.size > largest else self.enough):
                continue
            stands_out = family.noise >= noise * max(
                _LEAST_SHARE, min(_LEAST_MERIT * family.macs / macs, 0.5)
            )
            if stands_out and spent + family.macs <= self.macs * macs:
                chosen.append(family)
                spent, noise = spent + family.macs, noise - family.noise
        return chosen

"""The passes that belong to no method: into the dialect, and out to integers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..frontend import decompose
from ..ir import Graph, Level
from ..lowering import lower
from ..pipeline import Pass

if TYPE_CHECKING:
    from tvm.ir import IRModule


@dataclass(frozen=True)
class ImportRelax(Pass):
    """Bring a Relax module of standard operators, with constant weights, into the dialect.

    It starts a `tvm.transform.Sequential`. The `hptq` command has no need of it.
    """

    name = "import-relax"
    enters_bodies = False

    def read(self, module: IRModule) -> Graph:
        from ..frontend.onnx_model import import_relax
        from ..ir.relax import from_module, in_dialect

        return from_module(module) if in_dialect(module) else import_relax(module)

    def apply(self, graph: Graph) -> Graph:
        return graph


@dataclass(frozen=True)
class Decompose(Pass):
    """Replace each node whose operator is written in other operators by those.

    The `hptq` command and the Python API run it first by themselves, if the graph has such a node.
    """

    name = "decompose"

    def apply(self, graph: Graph) -> Graph:
        return decompose(graph)


@dataclass(frozen=True)
class Lower(Pass):
    """Turn the quantized layers into integer operators, and prove that they fit 32 bits.

    A channel whose accumulator could overflow gets a coarser weight step.
    """

    name = "lower"
    enters_bodies = False
    needs = Level.QUANTIZED
    gives = Level.INTEGER

    def apply(self, graph: Graph) -> Graph:
        return lower(graph)

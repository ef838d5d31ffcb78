"""The passes that belong to no method: into the dialect, the measurement, and out to integers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from .. import reference
from ..calibration import Executor, Sqnr, run_node, sqnr
from ..data import Samples
from ..errors import HptqError, warn
from ..frontend import decompose
from ..ir import Array, Fidelity, Graph, Level
from ..lowering import lower
from ..pipeline import Pass, calibration_samples
from ..progress import track

if TYPE_CHECKING:
    from tvm.ir import IRModule

#: The work that the fidelity measurement may take, in multiply-accumulates of the numpy reference,
#: and what finishing one element is taken to cost in the same unit.
_MAC_BUDGET, _WORK_PER_ELEMENT = 15 * 10**9, 30
_FEWEST, _MOST = 8, 64

#: Below this, the noise is a third of the signal's spread, and answers commonly change.
_POOR_SQNR = 10.0
#: A layer's own figure needs all their tensors in memory at once.
_OWN_SAMPLES = 4


@dataclass(frozen=True)
class ImportRelax(Pass):
    """Bring a Relax module of standard operators, with constant weights, into the dialect.

    It starts a `tvm.transform.Sequential`. The `hptq` command has no need of it.
    """

    name = "import-relax"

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
class MeasureFidelity(Pass):
    """Record each tensor's SQNR against the float model, for the summary and the report.

    It runs the integer reference on `samples` calibration samples: by default 8 to 64, the fewer
    the larger the model. It changes nothing that the model computes.
    """

    name = "measure-fidelity"
    needs = Level.QUANTIZED

    samples: int | None = None

    def __post_init__(self) -> None:
        if self.samples is not None and self.samples < 1:
            raise HptqError(f"{self.name}.samples must be at least 1, not {self.samples}.")

    def apply(self, graph: Graph) -> Graph:
        elements = sum(tensor.size for tensor in graph.tensors.values())
        work = graph.macs() + _WORK_PER_ELEMENT * elements
        count = self.samples or min(max(_MAC_BUDGET // work, _FEWEST), _MOST)
        samples = calibration_samples()
        spread = samples[:: max(len(samples) // count, 1)][:count]
        measured = measure_fidelity(graph, spread)
        graph = graph.update(tensors=[replace(graph[n], fidelity=f) for n, f in measured.items()])
        warn_of_poor_outputs(graph)
        return graph


@dataclass(frozen=True)
class Lower(Pass):
    """Turn the quantized layers into integer operators, and prove that they fit 32 bits.

    A channel whose accumulator could overflow gets a coarser weight step.
    """

    name = "lower"
    needs = Level.QUANTIZED
    gives = Level.INTEGER

    def apply(self, graph: Graph) -> Graph:
        return lower(graph)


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
            inputs = ([trace[n] for n in node.inputs] for trace in traces)
            alone = (run_node(graph, node, given, True, output=name) for given in inputs)
            own = sqnr((trace[name] for trace in traces), alone)
        return Fidelity(own=round(own, 2), accumulated=round(total, 2))

    return {name: fidelity(name) for name in graph.tensors}


def warn_of_poor_outputs(graph: Graph) -> None:
    for port in graph.outputs:
        fidelity = graph[port.tensor].fidelity
        if fidelity and fidelity.accumulated < _POOR_SQNR:
            warn(
                f"Output {port.name!r} has poor fidelity: {fidelity.accumulated:.1f} dB SQNR."
                " Check that the samples are preprocessed as in training, see the worst layers in"
                " report.html, or try --preset best with --min-sqnr 20."
            )

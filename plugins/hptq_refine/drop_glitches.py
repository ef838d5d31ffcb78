"""The `drop-glitches` pass."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor
from hptq_tvm.errors import HptqError, warn
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass, fitting_samples, held_aside_samples
from hptq_tvm.progress import track

from .sampling import Sample, Selection

#: At most one sample in this many is a glitch. Among fewer, none can be told from a rare class.
_RAREST = 16
#: A channel's centre is the median of its means in this many samples.
_CENTRE_SAMPLES = 15


@dataclass(frozen=True)
class DropGlitches(Pass):
    """Leave out the rare samples that are so much larger than the rest that they set every range.

    The inputs and the first linear layers' results are looked at, so a glitch is found in a column
    of small units too. A warning names the samples. A streaming model keeps every step.

    ratio: how many times as large as all others a lone glitch is. Two need twice that, three
    thrice, and so on, since many large samples are a class. At 8, one would cost three bits.
    """

    name = "drop-glitches"
    enters_bodies = False
    only_in_turn = True

    ratio: float = 8.0

    def __post_init__(self) -> None:
        if not self.ratio > 1:
            raise HptqError(f"{self.name}.ratio must be above 1, not {self.ratio}.")

    def apply(self, graph: Graph) -> Graph:
        fitted, aside, roles = fitting_samples(), held_aside_samples(), graph.roles
        count = len(fitted) + len(aside)
        if roles is None or len(roles.fitted) + len(roles.aside) != count:
            roles = ir.SampleRoles(count=count)
        grids = {p.name: graph[p.tensor].quantizer for p in graph.inputs}
        bounded = (name in fitted.pictures or (x and x.bits == 8) for name, x in grids.items())
        if count < _RAREST or all(bounded) or graph.streams or graph.made_up:
            return graph
        head = _Head(graph)
        samples = track(chain(fitted, aside), "Looking for glitches", count)
        peaks = np.array([head.peaks(sample) for sample in samples])
        # What is not finite is left to the pass that collects statistics, which names the layer.
        found = {i for column in peaks.T if np.isfinite(column).all() for i in self._find(column)}
        if not found:
            return graph
        numbers, positions = [*roles.fitted, *roles.aside], [*fitted.positions, *aside.positions]
        dropped, named = {numbers[i] for i in found}, sorted(positions[i] for i in found)
        warn(
            f"Left out calibration sample{'s' * (len(named) > 1)} {', '.join(map(str, named))}, as"
            f" a glitch: over {self.ratio:g} times as large as the others. Inputs like that will be"
            f" clipped. If they matter, give more of them, or add --disabled-pass {self.name}."
        )
        kept = tuple(number for number in roles.aside if number not in dropped)
        ignored = tuple(sorted({*roles.ignored, *dropped}))
        return replace(graph, roles=replace(roles, aside=kept, ignored=ignored))

    def _find(self, peaks: Array) -> list[int]:
        order = np.argsort(-peaks, kind="stable")[: len(peaks) // _RAREST + 1]
        counts, rest = np.arange(1, len(order)), peaks[order[1:]]
        gaps = (peaks[order[:-1]] > self.ratio * counts * rest) & (rest > 0)
        return list(order[: counts[gaps].max(initial=0)].tolist())


class _Head:
    """The start of a graph, up to the layers that first sum over many inputs."""

    def __init__(self, graph: Graph) -> None:
        self._watched, nodes = [port.tensor for port in graph.inputs], []
        passed = set(self._watched)
        for node in graph.nodes:
            if not passed.issuperset(node.inputs):
                continue
            if node.averages:
                self._watched.append(node.output)
                node = replace(node, activation=ir.IDENTITY) if isinstance(node, ir.Layer) else node
            else:
                passed.update(node.outputs)
            nodes.append(node)
        names = [*self._watched, *(name for node in nodes for name in node.outputs)]
        tensors = {name: graph[name] for name in names}
        self._executor = Executor(replace(graph, nodes=tuple(nodes), tensors=tensors))
        first = [self._values(sample) for sample in Selection.of(_CENTRE_SAMPLES)]
        means = ([x.mean(axis=(0, 1)) for x in column] for column in zip(*first, strict=True))
        self._centres = [np.median(column, axis=0) for column in means]

    def _values(self, sample: Sample) -> list[Array]:
        values = self._executor.trace(self._executor.graph.feed(sample))
        return [values[name] for name in self._watched]

    def peaks(self, sample: Sample) -> list[float]:
        """How far each watched tensor strays from its channels' centres."""
        with np.errstate(all="ignore"):
            pairs = zip(self._values(sample), self._centres, strict=True)
            return [float(np.abs(x - centre).max()) for x, centre in pairs]

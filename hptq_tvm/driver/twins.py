"""What the import of a quantized or translated file does beyond that of any other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..calibration.runs import Steps, leading_runs
from ..data import Samples
from ..errors import warn
from ..frontend.onnx_model import OnnxModel
from ..frontend.quantized.clamps import Probe, needed_bounds
from ..frontend.quantized.comparison import compare
from ..frontend.quantized.model import TwinnedModel
from ..ir import Array, Graph
from .file_codes import KEPT_TYPES, with_file_codes, with_stated_ranges
from .made_up import Inputs, Run, best_seeds, made_up_samples

#: Clamps are tried on as many samples or steps as have this many input values, within these limits.
_VALUES, _FEWEST, _MOST, _MOST_STEPS = 2_000_000, 8, 128, 1024
#: A stream is compared for this many steps, after which its states have been written and read.
_COMPARED_STEPS = 3


class TwinImport:
    """`shapes` are those that the inputs are compiled for, which may be one item of a batch."""

    def __init__(
        self,
        model: TwinnedModel,
        shapes: Mapping[str, Sequence[int]],
        states: Mapping[str, str],
        samples: Samples | None,
    ) -> None:
        self._model, self._shapes, self._states = model, shapes, states
        self._probe, self._seeds = Probe(model, states), tuple[int, ...]()
        if samples is None and model.twin.codes and (inputs := self._ranges()):
            self._seeds = best_seeds(inputs, bool(states), self._probe, self._whole)
            samples = made_up_samples(inputs, self._seeds, bool(states))
        #: The real ones, or else made-up ones if the file's ranges can stand in for the real ones.
        self.samples = samples

    def _ranges(self) -> Inputs | None:
        """What each input can hold, if the file gives every layer's input a range."""
        found, model = {}, self._model
        for name, shape in self._shapes.items():
            codes, kind = model.port_codes(name), model.integer_types.get(name)
            if codes and codes.dtype in KEPT_TYPES:
                found[name] = tuple(shape), *codes.span
            elif kind in KEPT_TYPES:
                found[name] = tuple(shape), np.iinfo(kind).min, np.iinfo(kind).max
        lacking = [f"input {name!r}" for name in self._shapes if name not in found]
        lacking += [f"what layer {name!r} reads" for name in model.twin.float_products()]
        if lacking:
            warn(
                f"{model} has no range for {lacking[0]}, so its ranges cannot stand in for samples."
            )
        return None if lacking else found

    def _whole(self, steps: Steps) -> Run:
        """An item in every place of a fixed batch."""

        def spread(name: str, x: Array) -> Array:
            declared = zip(self._model.inputs[name], x.shape, strict=True)
            return np.broadcast_to(x, [own or given for own, given in declared])

        return [{name: spread(name, x) for name, x in sample.items()} for sample in steps]

    def float_model(self) -> OnnxModel:
        """The twin, with just the clamps that the samples show to matter."""
        if (samples := self.samples) is None or not self._probe.codes:
            return self._model.whole
        size = sum(x.size for x in samples[0].values())
        count = min(max(_VALUES // size, _FEWEST), _MOST_STEPS if self._states else _MOST)
        runs = leading_runs(samples, count) if self._states else [samples.subset(count)]
        return self._model.float_model(needed_bounds(self._probe, map(self._whole, runs)))

    def finished(self, graph: Graph, steps: Steps) -> Graph:
        """Check the twin against the file on these steps, and give its graph the file's codes."""
        model = self._model
        named = {start: end for start, end in self._states.items() if start not in model.states}
        compare(model, self._whole(steps[:_COMPARED_STEPS]), named)
        if not model.witnessed:
            graph = graph.with_note(f"The import was not compared with {model.witness}.")
        graph = with_stated_ranges(graph, model.twin.stated())
        graph = with_file_codes(graph, model.port_codes)
        return replace(graph, made_up=self._seeds, was_quantized=model.rounds)

"""A source model that is compiled from its twin, and measured against its file's own runtime."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
import onnx
from onnx import numpy_helper

from ...errors import HptqError, warn
from ...ir import Array, Codes, FixedInput, Graph
from ..fixed_inputs import with_constants
from ..model import SourceModel
from ..onnx_model import OnnxModel, prepared_model
from ..prepare import prepare
from ..topology import given_names, needed_nodes, reads
from ..translation import Translation, Values
from ..witness import Witness
from .rules import twin_of
from .saturation import without_saturation
from .twin import Bounds


class TwinnedModel(SourceModel):
    """It takes and gives real values, whatever the types of the file's inputs and outputs."""

    def __init__(
        self,
        read: Translation | onnx.ModelProto,
        source: str,
        outputs: Sequence[str] | None,
        input_shapes: Mapping[str, Sequence[int]] | None,
        constants: Sequence[FixedInput],
    ) -> None:
        self.source, self._shapes, self._constants = source, input_shapes, constants
        self.is_onnx = not isinstance(read, Translation)
        self._file = read if isinstance(read, Translation) else _as_itself(read, source)
        #: Each input that is state inside the file, with the output that gives it next.
        self.states = _needed_states(self._file, outputs, source)
        wanted = outputs and list(dict.fromkeys([*outputs, *self.states.values()]))
        self.twin = twin_of(prepare(self._file.model, wanted, source))
        #: The twin with all its clamps.
        self.whole = self.float_model()
        self.whole.refuse_obstacles()
        self.inputs, self.outputs = self.whole.inputs, self.whole.outputs
        self.integer_types, self.witness = self.whole.integer_types, self._file.witness
        self.hides_rounding = self._file.rounds
        #: Whether the file's own runtime rounds any activation.
        self.rounds = bool(self.twin.codes or self.twin.dynamic or self.hides_rounding)
        #: The tensors that the witness can give. There are none once it has failed.
        self.witnessed = set(self._file.tensors)

    def float_model(self, bounds: Bounds | None = None) -> OnnxModel:
        """The twin with these clamps, which has onnxruntime as a witness of its own."""
        proto = with_constants(self.twin.clamped(bounds), self._constants, self.source)
        return prepared_model(proto, self.source, None, self._shapes, not self.is_onnx)

    def port_codes(self, name: str) -> Codes | None:
        return self.twin.codes.get(name) or self.twin.rounded_inputs.get(name)

    def to_graph(self, shapes: Mapping[str, Sequence[int]]) -> Graph:
        return self.whole.to_graph(shapes)

    def run(self, sample: Values) -> dict[str, Array]:
        return next(self.run_steps([sample]))

    def run_steps(self, steps: Iterable[Values]) -> Iterator[dict[str, Array]]:
        names = [name for name in self.outputs if name not in self.states.values()]
        if (first := next(rest := iter(steps), None)) is None:
            return
        if self.witnessed.issuperset(names):
            results = self.witness_steps(chain([first], rest), names)
            if (result := next(results, None)) is not None:
                yield from chain([result], results)
                return
        self.witness = "onnxruntime on its float twin"
        yield from traced(self.whole, names, chain([first], rest), self.states)

    def witness_steps(
        self, steps: Iterable[Values], names: Sequence[str]
    ) -> Iterator[dict[str, Array]]:
        """The real values of these tensors. There is no step if the witness cannot run at all."""
        codes, started = self.twin.codes, False
        fixed = with_constants(self.twin.proto, self._constants, self.source).graph.initializer
        fixed = fixed[len(fixed) - len(self._constants) :]
        constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in fixed}

        def encoded(sample: Values) -> dict[str, Array]:
            given = ((n, x) for n, x in (constants | dict(sample)).items() if n not in self.states)
            return {name: codes[name].encode(x) if name in codes else x for name, x in given}

        try:
            for result in self._file.run(map(encoded, steps), names):
                started = True
                yield {n: codes[n].decode(x) if n in codes else x for n, x in result.items()}
        except HptqError as error:
            if started:
                raise
            self.witnessed = set()
            warn(
                f"{self}: the import was not compared with {self.witness}. {error} Fidelity is"
                " measured against the imported model, in float."
            )


def traced(
    model: OnnxModel, names: Sequence[str], steps: Iterable[Values], states: Mapping[str, str]
) -> Iterator[dict[str, Array]]:
    """Any tensors of a float model, in each step of a sequence that starts from zero."""
    wanted = tuple(dict.fromkeys([*names, *states.values()]))
    state = {x: np.zeros([n or 1 for n in model.inputs[x]], np.float32) for x in states}
    for sample in steps:
        values = model.tensors(wanted, {**sample, **state})
        state = {start: values[end].reshape(state[start].shape) for start, end in states.items()}
        yield {name: values[name] for name in names}


def _as_itself(model: onnx.ModelProto, source: str) -> Translation:
    witnesses: dict[tuple[str, ...], Witness] = {}

    def run(steps: Iterable[Values], names: Sequence[str]) -> Iterator[Values]:
        if (key := tuple(names)) not in witnesses:
            witnesses[key] = Witness(without_saturation(model), names, source)
        for sample in steps:
            try:
                yield witnesses[key].run(sample)
            except Exception as error:  # onnxruntime's errors share no narrower class
                raise HptqError(f"It cannot run the model ({str(error).strip()}).") from None

    tensors = {name for node in model.graph.node for name in node.output}
    return Translation(model=model, witness="onnxruntime", run=run, tensors=tensors)


def _needed_states(file: Translation, outputs: Sequence[str] | None, source: str) -> dict[str, str]:
    """A cut leaves out the states that come only after it."""
    graph, states = file.model.graph, dict[str, str]()
    while outputs and file.states:
        nodes = needed_nodes(graph.node, given_names(graph), [*outputs, *states.values()], source)
        read = {name for node in nodes for name in reads(node)}
        if (found := {a: b for a, b in file.states.items() if a in read}) == states:
            return states
        states = found
    return dict(file.states)

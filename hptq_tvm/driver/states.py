"""A source model some of whose inputs are state, as one that keeps its state itself."""

import os
import shlex
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher

import numpy as np

from ..calibration import Executor
from ..calibration.runs import Steps
from ..data import SampleSource, load_samples
from ..errors import HptqError, suggestion
from ..frontend import SourceModel, check_import
from ..ir import Array, Graph

Declared = Mapping[str, tuple[int | None, ...]]

#: The import is checked on this many steps more than the longest delay, if there are so many.
_CHECKED_STEPS = 3
#: difflib takes names to be close from this ratio on.
_ALIKE = 0.6


class Stateful(SourceModel):
    """`states` maps inputs to outputs. A state's symbolic length is 1, unless `shapes` has it."""

    def __init__(
        self, model: SourceModel, states: Mapping[str, str], shapes: Mapping[str, Sequence[int]]
    ) -> None:
        _check_names(model, states)
        self._model, self._states = model, dict(states)
        self._shapes = {
            name: tuple(length or 1 for length in shapes.get(name, model.inputs[name]))
            for name in states
        }
        self.source, self.integer_types = model.source, model.integer_types
        self.inputs = {name: shape for name, shape in model.inputs.items() if name not in states}
        self.outputs = tuple(x for x in model.outputs if x not in states.values()) or model.outputs

    @property
    def witness(self) -> str:  # type: ignore[override]
        return self._model.witness

    def to_graph(self, shapes: Mapping[str, Sequence[int]]) -> Graph:
        return self._model.to_streaming_graph({**shapes, **self._shapes}, self._states)

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        return next(self.run_steps([sample]))

    def run_steps(self, steps: Iterable[Mapping[str, Array]]) -> Iterator[dict[str, Array]]:
        state = {name: np.zeros(shape, np.float32) for name, shape in self._shapes.items()}
        for outputs in self._model.run_steps({**sample, **state} for sample in steps):
            # A model does not give the states that it keeps itself.
            given = ((start, end) for start, end in self._states.items() if end in outputs)
            state.update({start: outputs[end].reshape(state[start].shape) for start, end in given})
            yield {name: outputs[name] for name in self.outputs}


def _check_names(model: SourceModel, states: Mapping[str, str]) -> None:
    for start, end in states.items():
        for name, role, known in ((start, "input", model.inputs), (end, "output", model.outputs)):
            if name not in known:
                raise HptqError(
                    f"--state: {model} has no {role} {name!r}. {suggestion(name, known)}"
                )
        if start in model.integer_types:
            raise HptqError(
                f"--state: input {start!r} is {model.integer_types[start]}, and a state must be"
                " float. Keep a counter in your own code, and give it as an input."
            )
        if list(states.values()).count(end) > 1:
            raise HptqError(f"--state: two inputs take output {end!r}. Give each its own.")
    if states.keys() >= model.inputs.keys():
        raise HptqError(f"--state names every input of {model}. Leave out the one for the data.")


class _LastStep(SourceModel):
    """A streaming model as one whose sample is a whole sequence, and whose result its last one."""

    def __init__(self, model: SourceModel) -> None:
        self._model, self.source, self.witness = model, model.source, model.witness
        self.inputs, self.outputs = model.inputs, model.outputs

    def to_graph(self, shapes: Mapping[str, Sequence[int]]) -> Graph:
        return self._model.to_graph(shapes)

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        steps = (dict(zip(sample, x, strict=True)) for x in zip(*sample.values(), strict=True))
        *_, last = self._model.run_steps(steps)
        return last


def checked_steps(graph: Graph) -> int:
    return max(graph.state_outputs.values(), default=0) + _CHECKED_STEPS


def check_streaming_import(model: SourceModel, graph: Graph, steps: Steps) -> None:
    """`check_import` after some steps, in which each side has met its own state."""
    *_, trace = Executor(graph).trace_steps(steps)
    outputs = {port.name: port.from_tensor(trace[port.tensor]) for port in graph.plain_outputs}
    whole = {name: np.stack([sample[name] for sample in steps]) for name in model.inputs}
    check_import(_LastStep(model), whole, outputs)


def state_advice(model: SourceModel, declared: Declared, samples: SampleSource | None) -> str:
    """The flags for the inputs that look like state: they lack samples, and outputs match them."""
    if samples is None or len(declared) < 2:
        return ""
    given = _named_arrays(samples) or {next(iter(declared))}
    lacking = [name for name in declared if name not in given]
    pairs = _matching(
        model, declared, samples, [x for x in lacking if x not in model.integer_types]
    )
    order = {x: n - len(side) for side in (declared, model.outputs) for n, x in enumerate(side)}
    states: dict[str, str] = {}
    for start, end in sorted(pairs, key=lambda x: (-_likeness(*x), abs(order[x[0]] - order[x[1]]))):
        if start not in states and end not in states.values():
            states[start] = end
    if not states:
        return ""
    flags = [f"--state {shlex.quote(f'{x}={states[x]}')}" for x in lacking if x in states]
    scalars = (x for x in lacking if x not in states and set(declared[x]) <= {1})
    flags += [f"--constant {shlex.quote(f'{x}=VALUE')}" for x in scalars]
    return (
        "The model looks like one that streams, since outputs match the inputs that lack samples."
        f" If so, add:\n  {' '.join(flags)}"
    )


def _likeness(first: str, second: str) -> float:
    return SequenceMatcher(None, first, second).ratio()


def _matching(
    model: SourceModel, declared: Declared, samples: SampleSource, inputs: Sequence[str]
) -> list[tuple[str, str]]:
    """Each input with each output of its shape, or of a like name if zeros do not run."""
    shapes = {name: tuple(length or 1 for length in shape) for name, shape in declared.items()}
    with suppress(HptqError):  # The first input is seldom a state, and may settle symbolic lengths.
        first = next(iter(declared))
        shapes |= load_samples(samples, {first: declared[first]}, sequences=True).shapes
    pairs = [(start, end) for start in inputs for end in model.outputs]
    try:
        results = model.run({name: np.zeros(shape, np.float32) for name, shape in shapes.items()})
    except HptqError:
        return [pair for pair in pairs if _likeness(*pair) >= _ALIKE]
    return [
        (start, end)
        for start, end in pairs
        if end in results
        and results[end].squeeze().shape == tuple(n for n in shapes[start] if n > 1)
    ]


def _named_arrays(samples: SampleSource) -> set[str]:
    if isinstance(samples, Mapping):
        return set(samples)
    if isinstance(samples, str | os.PathLike) and zipfile.is_zipfile(samples):
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(samples) as archive:
            return {name.removesuffix(".npy") for name in archive.namelist()}
    return set()

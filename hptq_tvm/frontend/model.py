"""A source model of any format, how a file becomes one, and the check against its witness."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plugins
from ..errors import HptqError
from ..ir import Array, FixedInput, Graph
from .translation import Translation

if TYPE_CHECKING:
    from onnx import ModelProto

#: Shares of each value and of an output's peak: above float32 noise, far below an 8-bit step.
_OF_VALUE, _OF_PEAK = 1e-3, 1e-4
#: onnxruntime's sigmoid and tanh are only this exact, however small their result.
_ABSOLUTE = 5e-7
#: About a hundred float32 roundings, and the number of runs whose inputs are moved by that.
_NUDGE, _NUDGES = 1e-5, 8


class SourceModel(ABC):
    """A model as its file has it: its graph, and a runtime of its own to check that against."""

    #: The runtime behind `run`, as messages call it.
    witness: str = "the model's own runtime"
    #: What messages call the model. It is set to the file's path.
    source: str = "The model"
    #: Each input's shape, with None for a length that the samples or the user settle.
    inputs: Mapping[str, tuple[int | None, ...]]
    outputs: tuple[str, ...]
    #: The numpy type, such as "uint8" or "bool", of each input that is no float.
    integer_types: Mapping[str, str] = MappingProxyType({})
    #: The state that the file keeps itself: each input, with the output that gives it next.
    states: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def to_graph(self, shapes: Mapping[str, Sequence[int]]) -> Graph:
        """The float graph for inputs of these shapes. `Composer` builds one."""

    @abstractmethod
    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs for one sample, by the witness. It must not go through hptq's graph."""

    def cut(self, outputs: Sequence[str]) -> SourceModel:
        """The model that ends at these tensors, for `--outputs`."""
        raise HptqError(f"{self}: its frontend cannot cut a model. Leave --outputs out.")

    def to_item_graph(self, shapes: Mapping[str, Sequence[int]], batch: int) -> Graph:
        """The graph for one item of a model with this fixed batch. The caller checks the result."""
        raise HptqError(f"{self}: its frontend cannot change its batch.")

    def to_streaming_graph(
        self, shapes: Mapping[str, Sequence[int]], states: Mapping[str, str]
    ) -> Graph:
        """The graph in which each input in `states` holds what that output gave a run before."""
        graph = self.to_graph(shapes)
        inputs = tuple(replace(port, state=states.get(port.name)) for port in graph.inputs)
        return replace(graph, inputs=inputs)

    def run_steps(self, steps: Iterable[Mapping[str, Array]]) -> Iterator[dict[str, Array]]:
        """`run` for each sample of a sequence. A model with state starts afresh, and keeps it."""
        return map(self.run, steps)

    @property
    def advice_on_inputs(self) -> str:
        """What to add to a message about samples that do not fit the inputs."""
        return ""

    def __str__(self) -> str:
        return self.source


class Refusal(HptqError):
    """Some nodes cannot be compiled: the findings, then the advice."""

    #: The model, if the shapes of its samples could show more findings.
    unsettled: SourceModel | None = None

    def __str__(self) -> str:
        return "\n".join(self.args)


#: What the `hptq_frontends` hook gives for a suffix. It turns such a file into a `SourceModel`, a
#: `Translation`, or an `onnx.ModelProto`, whose witness is then onnxruntime.
Frontend = Callable[[Path], Any]


def read_model(
    model: str | os.PathLike[str] | ModelProto,
    outputs: Sequence[str] | None = None,
    input_shapes: Mapping[str, Sequence[int]] | None = None,
    constants: Sequence[FixedInput] = (),
) -> SourceModel:
    """Read a model, cut it at the tensors in `outputs`, and refuse what cannot be compiled.

    In an ONNX model, `input_shapes` replace the declared shapes that have as many axes.
    """
    from .fixed_inputs import with_constants
    from .onnx_model import prepared_model
    from .quantized.model import TwinnedModel
    from .quantized.rules import is_quantized

    source = os.fspath(model) if isinstance(model, str | os.PathLike) else SourceModel.source
    read = _read_file(Path(model)) if isinstance(model, str | os.PathLike) else model
    if isinstance(read, SourceModel):
        if constants:
            raise HptqError(f"{model}: its frontend cannot fix an input. Leave --constant out.")
        read.source = source
        return read.cut(outputs) if outputs and tuple(outputs) != tuple(read.outputs) else read
    if not isinstance(read, Translation):
        fixed = with_constants(read, constants, source)
        if not is_quantized((plain := prepared_model(fixed, source, outputs, input_shapes)).proto):
            plain.refuse_obstacles()
            if all(None not in shape for shape in plain.inputs.values()):
                plain.to_graph()
            return plain
    return TwinnedModel(read, source, outputs, input_shapes, constants)


def _read_file(path: Path) -> ModelProto | SourceModel | Translation:
    import onnx

    from .files import load, suffix_of

    offer = plugins.offers("hptq_frontends").get(suffix_of(path))
    if offer is None:
        return load(path)
    try:
        proto = offer.value(path)
    except HptqError:
        raise
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
    else:
        if isinstance(proto, onnx.ModelProto | SourceModel | Translation):
            return proto
        problem = f"it gave a {type(proto).__name__}, not an onnx.ModelProto or a SourceModel"
    raise HptqError(f"Plugin {offer.plugin!r} cannot read {path} ({problem}). Check the file.")


def check_import(
    model: SourceModel, sample: Mapping[str, Array], outputs: Mapping[str, Array]
) -> None:
    """Raise unless `outputs`, which the imported graph gave for `sample`, are the model's own."""
    expected, nudged = model.run(sample), list[dict[str, Array]]()
    for name, values in expected.items():
        if not np.isfinite(values).all():
            raise HptqError(
                f"{model}: output {name!r} holds NaN or infinity for the first sample, in"
                f" {model.witness} too. Check the samples' preprocessing."
            )
        found, exact = np.asarray(outputs[name]), values.astype(np.float64)
        if found.shape != exact.shape:
            raise _mismatch(
                model, name, f"its shape is {list(found.shape)}, not {list(exact.shape)}"
            )
        error, peak = np.abs(found - exact), np.abs(exact).max()
        allowed = _OF_VALUE * np.abs(exact) + _OF_PEAK * peak + _ABSOLUTE
        if (error <= allowed).all():
            continue
        nudged = nudged or _nudged_runs(model, sample)
        noise = np.max([np.abs(run[name] - exact) for run in nudged], axis=0)
        if not (error <= allowed + 2 * noise).all():
            raise _mismatch(model, name, f"by {error.max():.3g}, where its values reach {peak:.3g}")


def _nudged_runs(model: SourceModel, sample: Mapping[str, Array]) -> list[dict[str, Array]]:
    """Outputs for inputs that differ by little more than rounding.

    They vary where float noise decides the result: at a tie, a jump, or a small difference of
    large values. There the import may differ as much.
    """
    rng, runs = np.random.default_rng(0), []
    for _ in range(_NUDGES // 2):
        noise = {name: rng.normal(0, _NUDGE, np.shape(sample[name])) for name in model.inputs}
        runs += [model.run({n: sample[n] * (1 + s * noise[n]) for n in noise}) for s in (1, -1)]
    return runs


def _mismatch(model: SourceModel, output: str, how: str) -> HptqError:
    return HptqError(
        f"{model}: after the import, output {output!r} differs from that of {model.witness}: {how}."
        " Find the first tensor that differs with --outputs, and report its node as a bug."
    )

"""A source model of any format, and how a file becomes one."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import plugins
from ..errors import HptqError
from ..ir import Array, Graph

if TYPE_CHECKING:
    from onnx import ModelProto


class SourceModel(ABC):
    """A model as its file has it: its graph, and a runtime of its own to check that against."""

    #: The runtime behind `run`, as messages call it.
    witness: str = "the model's own runtime"
    #: What messages call the model. It is set to the file's path.
    source: str = "The model"
    #: Each input's shape, with None for a length that the samples or the user settle.
    inputs: Mapping[str, tuple[int | None, ...]]
    outputs: tuple[str, ...]

    @abstractmethod
    def to_graph(self, shapes: Mapping[str, Sequence[int]]) -> Graph:
        """The float graph for inputs of these shapes. `Composer` builds one."""

    @abstractmethod
    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs for one sample, by the witness. It must not go through hptq's graph."""

    def cut(self, outputs: Sequence[str]) -> SourceModel:
        """The model that ends at these tensors, for `--outputs`."""
        raise HptqError(f"{self}: its frontend cannot cut a model. Leave --outputs out.")

    def __str__(self) -> str:
        return self.source


#: What the `hptq_frontends` hook gives for a suffix. It turns such a file into a `SourceModel`, or
#: into an `onnx.ModelProto`, whose witness is then onnxruntime.
Frontend = Callable[[Path], Any]


def read_model(
    model: str | os.PathLike[str] | ModelProto,
    outputs: Sequence[str] | None = None,
    input_shapes: Mapping[str, Sequence[int]] | None = None,
) -> SourceModel:
    """Read a model, cut it at the tensors in `outputs`, and refuse what cannot be compiled.

    In an ONNX model, `input_shapes` replace the declared shapes that have as many axes.
    """
    from .onnx_model import read_onnx

    if not isinstance(model, str | os.PathLike):
        return read_onnx(model, SourceModel.source, outputs, input_shapes)
    read = _read_file(Path(model))
    if not isinstance(read, SourceModel):
        return read_onnx(read, os.fspath(model), outputs, input_shapes)
    read.source = os.fspath(model)
    return read.cut(outputs) if outputs and tuple(outputs) != tuple(read.outputs) else read


def _read_file(path: Path) -> ModelProto | SourceModel:
    import onnx

    from .files import load

    offer = plugins.offers("hptq_frontends").get(path.suffix.lower())
    if offer is None:
        return load(path)
    try:
        proto = offer.value(path)
    except HptqError:
        raise
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
    else:
        if isinstance(proto, onnx.ModelProto | SourceModel):
            return proto
        problem = f"it gave a {type(proto).__name__}, not an onnx.ModelProto or a SourceModel"
    raise HptqError(f"Plugin {offer.plugin!r} cannot read {path} ({problem}). Check the file.")

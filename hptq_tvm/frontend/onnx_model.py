"""An ONNX model that has been found fit to compile, with onnxruntime as its witness."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx

from ..errors import HptqError, suggestion
from ..ir import Array, Graph
from .importer import import_graph
from .model import SourceModel
from .prepare import prepare
from .refusal import Refusal, obstacles, refusal
from .runtime import open_session

if TYPE_CHECKING:
    from tvm.ir import IRModule


class OnnxModel(SourceModel):
    witness = "onnxruntime"

    def __init__(self, proto: onnx.ModelProto, source: str, types: Mapping[str, str]) -> None:
        self.integer_types = types
        self._proto, self.source = proto, source
        self._imported: tuple[dict[str, tuple[int, ...]], Graph] | None = None
        self.inputs = {
            value.name: tuple(dim.dim_value or None for dim in value.type.tensor_type.shape.dim)
            for value in proto.graph.input
        }
        self.outputs = tuple(value.name for value in proto.graph.output)

    def to_graph(self, shapes: Mapping[str, Sequence[int]] | None = None) -> Graph:
        """The float graph for inputs of these shapes. Only a symbolic shape has to be given."""
        for name in shapes or ():
            if name not in self.inputs:
                raise HptqError(f"{self} has no input {name!r}. {suggestion(name, self.inputs)}")
        settled = {name: self._settle(name, (shapes or {}).get(name)) for name in self.inputs}
        if self._imported is None or self._imported[0] != settled:
            self._imported = settled, import_graph(self._proto, settled, self.source)
        return self._imported[1]

    def _settle(self, name: str, given: Sequence[int] | None) -> tuple[int, ...]:
        declared = self.inputs[name]
        text = ",".join("?" if length is None else str(length) for length in declared)
        where = f"{self}: input {name!r} has the shape [{text}]"
        if given is None:
            if None in declared[1:]:
                raise HptqError(f"{where}. Settle it with --input-shapes.")
            return tuple(length or 1 for length in declared)
        fits = all(a in (None, b) for a, b in zip(declared, given, strict=False))
        if not fits or len(given) != len(declared):
            raise HptqError(f"{where}, not {list(given)}. Only a length shown as ? can be chosen.")
        return tuple(map(int, given))

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs for one sample, by onnxruntime. Floats of any width count as float32."""
        feed = {}
        for value in self._proto.graph.input:
            dtype = onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type)
            feed[value.name] = np.asarray(sample[value.name], dtype, order="C")
        try:
            results = self._session.run(None, feed)
        except Exception as error:  # onnxruntime's errors share no narrower class
            raise HptqError(
                f"{self}: onnxruntime cannot run the model ({str(error).strip()})."
                " Check the inputs' shapes, or export the model again."
            ) from None
        return dict(zip(self.outputs, results, strict=True))

    @cached_property
    def _session(self) -> Any:
        # ONNX infers a wrong size after some pools with ceil_mode, and onnxruntime would then
        # reject the nodes that follow. With symbolic lengths it goes by the real ones.
        proto = onnx.ModelProto()
        proto.CopyFrom(self._proto)
        for value in proto.graph.input:
            for dim in value.type.tensor_type.shape.dim:
                dim.Clear()
        return open_session(proto)


def read_onnx(
    proto: onnx.ModelProto,
    source: str,
    outputs: Sequence[str] | None,
    input_shapes: Mapping[str, Sequence[int]] | None,
) -> OnnxModel:
    kinds = {value.name: value.type.tensor_type.elem_type for value in proto.graph.input}
    proto = prepare(proto, outputs, source)
    dtypes = {
        v.name: onnx.helper.tensor_dtype_to_np_dtype(kinds[v.name]) for v in proto.graph.input
    }
    types = {name: dtype.name for name, dtype in dtypes.items() if dtype.kind in "iub"}
    for value in proto.graph.input:
        dims, lengths = value.type.tensor_type.shape.dim, (input_shapes or {}).get(value.name, ())
        if len(lengths) == len(dims) and all(length > 0 for length in lengths):
            for dim, length in zip(dims, lengths, strict=True):
                dim.dim_value = length
    result, reasons = OnnxModel(proto, source, types), obstacles(proto.graph)
    # An import finds more than the wiring tells, but a guess at a shape must not cause a refusal.
    shapes = result.inputs.values()
    if all(None not in (shape[1:] if reasons else shape) for shape in shapes):
        result.to_graph()
    elif reasons:
        raise refusal(source, proto.graph, reasons)
    return result


def import_relax(module: IRModule) -> Graph:
    """The float graph of a Relax `main` that has standard operators and constant weights."""
    from .relax import translate

    source = "The Relax module"
    try:
        return OnnxModel(prepare(translate(module), None, source), source, {}).to_graph()
    except Refusal as error:
        advice = "Bind weights with relax.transform.BindParams, and end `main` before other nodes."
        raise Refusal(error.args[0], advice) from None

"""An ONNX model that has been found fit to compile, with onnxruntime as its witness."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import onnx

from ..errors import HptqError, suggestion
from ..ir import Array, Graph
from .fixed_inputs import statistics_advice
from .functions import inline
from .importer import import_graph
from .model import Refusal, SourceModel
from .prepare import prepare
from .refusal import NodesRefused, cut_before, obstacles, refusal
from .topology import given_names
from .witness import Witness

if TYPE_CHECKING:
    from tvm.ir import IRModule


class OnnxModel(SourceModel):
    def __init__(
        self,
        original: onnx.ModelProto,
        proto: onnx.ModelProto,
        source: str,
        keep_axes: bool = False,
    ) -> None:
        """`proto` is the `original` as `prepare` leaves it. `keep_axes` is as in `import_graph`."""
        self._original, self.proto, self.source = original, proto, source
        self._import = partial(import_graph, proto, source=source, keep_axes=keep_axes)
        self._witnesses: dict[tuple[str, ...], Witness] = {}
        self._imported: tuple[dict[str, tuple[int, ...]], Graph] | None = None
        self.inputs = {
            value.name: tuple(dim.dim_value or None for dim in value.type.tensor_type.shape.dim)
            for value in proto.graph.input
        }
        self.outputs = tuple(value.name for value in proto.graph.output)
        kinds = {value.name: value.type.tensor_type.elem_type for value in proto.graph.input}
        self.integer_types = {
            name: onnx.helper.tensor_dtype_to_np_dtype(kind).name
            for name, kind in kinds.items()
            if kind != onnx.TensorProto.FLOAT
        }

    @property
    def witness(self) -> str:  # type: ignore[override]
        return self._witness(self.outputs).name

    def to_graph(self, shapes: Mapping[str, Sequence[int]] | None = None) -> Graph:
        """The float graph for inputs of these shapes. Only a symbolic shape has to be given."""
        for name in shapes or ():
            if name not in self.inputs:
                raise HptqError(f"{self} has no input {name!r}. {suggestion(name, self.inputs)}")
        settled = {name: self._settle(name, (shapes or {}).get(name)) for name in self.inputs}
        if self._imported is None or self._imported[0] != settled:
            try:
                self._imported = settled, self._import(settled)
            except NodesRefused as error:
                raise self.refusal(error.reasons, settled) from None
        return self._imported[1]

    def refusal(
        self, reasons: Mapping[str, str], shapes: Mapping[str, tuple[int, ...]] | None
    ) -> Refusal:
        """With `shapes`, the cut that it suggests has been tried."""

        def compiles(outputs: list[str]) -> bool:
            try:
                part = prepare(self.proto, outputs, self.source)
                return shapes is None or import_graph(part, shapes, self.source).macs() > 0
            except (HptqError, NodesRefused):
                return False

        cut = cut_before(self.proto.graph, reasons)
        if cut and not compiles(cut):
            cut = [name for name in cut if compiles([name])]
        error = refusal(self.source, self.proto.graph, reasons, cut)
        error.unsettled = None if shapes else self
        return error

    def to_item_graph(self, shapes: Mapping[str, Sequence[int]], batch: int) -> Graph:
        try:
            return self._import({k: tuple(x) for k, x in shapes.items()}, batch=batch)
        except NodesRefused as error:
            raise refusal(self.source, self.proto.graph, error.reasons, []) from None

    def to_streaming_graph(
        self, shapes: Mapping[str, Sequence[int]], states: Mapping[str, str]
    ) -> Graph:
        settled = {name: self._settle(name, shapes.get(name)) for name in self.inputs}
        try:
            return self._import(settled, states=states)
        except NodesRefused as error:
            raise self.refusal(error.reasons, settled) from None

    @property
    def advice_on_inputs(self) -> str:
        return statistics_advice(self.proto.graph)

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
        """The outputs of the user's own model for one sample. Floats come as float32."""
        return self.tensors(self.outputs, sample)

    def tensors(self, names: tuple[str, ...], sample: Mapping[str, Array]) -> dict[str, Array]:
        witness = self._witness(names)
        try:
            return witness.run(sample)
        except Exception as error:  # onnxruntime's errors share no narrower class
            raise HptqError(
                f"{self}: onnxruntime cannot run the model ({str(error).strip()})."
                " Check the inputs' shapes, or export the model again."
            ) from None

    def _witness(self, names: tuple[str, ...]) -> Witness:
        if names not in self._witnesses:
            model = self._original
            known = given_names(model.graph).union(*(node.output for node in model.graph.node))
            if not known.issuperset(names):
                # A tensor inside a function has a name only once the function is inlined.
                model = inline(model, self.source)
            self._witnesses[names] = Witness(model, names, self.source)
        return self._witnesses[names]

    def refuse_obstacles(self) -> None:
        """Raise if the wiring shows that some node cannot be compiled."""
        if reasons := obstacles(self.proto.graph):
            # An import finds more than the wiring tells, but it must not guess at a shape.
            if all(None not in shape[1:] for shape in self.inputs.values()):
                self.to_graph()
            raise self.refusal(reasons, None)


def prepared_model(
    original: onnx.ModelProto,
    source: str,
    outputs: Sequence[str] | None,
    input_shapes: Mapping[str, Sequence[int]] | None,
    keep_axes: bool = False,
) -> OnnxModel:
    proto = prepare(original, outputs, source)
    for value in proto.graph.input:
        dims, lengths = value.type.tensor_type.shape.dim, (input_shapes or {}).get(value.name, ())
        if len(lengths) == len(dims) and all(length > 0 for length in lengths):
            for dim, length in zip(dims, lengths, strict=True):
                dim.dim_value = length
    return OnnxModel(original, proto, source, keep_axes)


def import_relax(module: IRModule) -> Graph:
    """The float graph of a Relax `main` that has standard operators and constant weights."""
    from .relax import translate

    source = "The Relax module"
    try:
        original = translate(module)
        return OnnxModel(original, prepare(original, None, source), source).to_graph()
    except Refusal as error:
        advice = "Bind weights with relax.transform.BindParams, and end `main` before other nodes."
        raise Refusal(error.args[0], advice) from None

"""Walks the bindings of a Relax function."""

from typing import Any

import numpy as np
import onnx
from onnx import helper
from tvm import relax
from tvm.ir import GenericConst, IRModule

from ...errors import HptqError
from ..limits import Unsupported
from .rules import RULES, RelaxCall, Writer, shape_of

_OPSET = 20


def translate(module: IRModule) -> onnx.ModelProto:
    """`main` as an ONNX model. Its outputs are `output`, or `output_0`, `output_1` and so on."""
    if "main" not in module or not isinstance(module["main"], relax.Function):
        raise HptqError("The module has no Relax function `main`. Give the model that name.")
    function, translator = module["main"], _Translator(module)
    for parameter in function.params:
        translator.add_input(parameter)
    for block in function.body.blocks:
        for binding in block.bindings:
            translator.bind(binding.var, binding.value)
    if translator.refused:
        lines = "".join(f"\n  {line}." for line in translator.refused)
        raise HptqError(
            f"The Relax module cannot be imported:{lines}\nImport it before it is legalized, and"
            " end `main` before any operator that hptq does not compile."
        )
    return translator.finish(function.body.body)


class _Translator:
    def __init__(self, module: IRModule) -> None:
        self.module, self.writer = module, Writer()
        self.values: dict[relax.Var, Any] = {}
        self.refused: list[str] = []

    def add_input(self, parameter: relax.Var) -> None:
        try:
            shape = shape_of(parameter)
        except Unsupported:
            raise HptqError(
                f"Parameter {parameter.name!r} of `main` is not a tensor of static shape."
                " Settle it first, with relax.transform.BindSymbolicVars."
            ) from None
        name = self.values[parameter] = self.writer.names.claim(str(parameter.name))
        dtype = helper.np_dtype_to_tensor_dtype(np.dtype(str(parameter.ty.dtype)))
        self.writer.graph.input.append(helper.make_tensor_value_info(name, dtype, shape))

    def bind(self, variable: relax.Var, expression: Any) -> None:
        try:
            is_call = isinstance(expression, relax.Call)
            value = self.call(variable, expression) if is_call else self.value(expression)
        except Unsupported as error:
            what = getattr(getattr(expression, "op", None), "name", type(expression).__name__)
            self.refused.append(f"{what} {variable.name!r}: {error}")
            value = _stand_in(variable.ty)
        self.values[variable] = value

    def value(self, expression: Any) -> Any:
        """A tensor's name, a number, or a list of those."""
        if isinstance(expression, relax.Var) and expression in self.values:
            return self.values[expression]
        if isinstance(expression, GenericConst):
            return self.writer.constant(expression.value.numpy())
        if isinstance(expression, relax.Tuple):
            return [self.value(field) for field in expression.fields]
        if isinstance(expression, relax.ShapeExpr):
            return [self.value(length) for length in expression.values]
        if isinstance(expression, relax.TupleGetItem):
            fields = self.value(expression.tuple_value)
            if expression.index < len(fields):
                return fields[expression.index]
        if isinstance(getattr(expression, "value", None), int | float):
            return expression.value
        raise Unsupported("it is, or reads, neither a tensor nor a static number")

    def call(self, variable: relax.Var, call: relax.Call) -> Any:
        name = str(getattr(call.op, "name", "")).removeprefix("relax.")
        if name == "call_tir":
            inputs = self.value(call.args[1])
            return _known_loop(
                RelaxCall(self.writer, variable, call, inputs), self.module[call.args[0]]
            )
        if name not in RULES:
            raise Unsupported("this operator is not compiled")
        inputs = [self.value(argument) for argument in call.args]
        return RULES[name](RelaxCall(self.writer, variable, call, inputs))

    def finish(self, result: Any) -> onnx.ModelProto:
        graph, values = self.writer.graph, _flatten(self.value(result))
        for number, value in enumerate(values):
            name = self.writer.node(
                "Identity", [value], f"output_{number}" if values[1:] else "output"
            )
            graph.output.append(helper.make_empty_tensor_value_info(name))
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)])


def _stand_in(kind: Any) -> Any:
    return [_stand_in(field) for field in kind.fields] if hasattr(kind, "fields") else ""


def _flatten(value: Any) -> list[str]:
    return (
        [leaf for item in value for leaf in _flatten(item)] if isinstance(value, list) else [value]
    )


def _known_loop(call: RelaxCall, function: Any) -> str:
    """TVM's ONNX importer writes Clip and Pad as loops from TOPI, which names its blocks."""
    block = function.body
    while not hasattr(block, "iter_vars") or not block.iter_vars:
        block = getattr(block, "block", None) or getattr(block, "body", None)
        if block is None:
            raise Unsupported("a TIR function cannot be read")
    kinds = {"T_maximum": "Max", "T_minimum": "Min"}
    if block.name_hint in kinds and len(call.inputs) == 2:
        return call.emit(kinds[block.name_hint], *call.inputs)
    if block.name_hint != "PadInput":
        raise Unsupported("a TIR function cannot be read")
    value = block.body.value
    if not hasattr(value, "args"):  # all pads are zero
        return call.inputs[0]
    _, load, fill = value.args
    before = [int(index.b) if hasattr(index, "b") else 0 for index in load.indices]
    after = np.subtract(call.shape, shape_of(call.call.args[1].fields[0])) - before
    return call.emit("Pad", call.inputs[0], [*before, *after], np.float32(fill.value))

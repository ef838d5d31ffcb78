"""Inputs that always have one value, which `--constant` turns into weights."""

import re
from collections.abc import Sequence

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..errors import HptqError, suggestion
from ..ir import Array, FixedInput

#: tf2onnx names a captured tensor for the operand that it is.
_STATISTIC = re.compile(r"/(sub/y|sqrt/x):0$", re.IGNORECASE)


def with_constants(
    model: onnx.ModelProto, constants: Sequence[FixedInput], source: str
) -> onnx.ModelProto:
    if not constants:
        return model
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph, weights = result.graph, {tensor.name for tensor in model.graph.initializer}
    inputs = {value.name: value for value in model.graph.input if value.name not in weights}
    for constant in constants:
        if constant.name not in inputs:
            raise HptqError(
                f"--constant: {source} has no input {constant.name!r}."
                f" {suggestion(constant.name, inputs)}"
            )
        values = _fitted(constant, inputs[constant.name].type.tensor_type)
        graph.initializer.append(numpy_helper.from_array(values, constant.name))
    return result


def _fitted(constant: FixedInput, declared: onnx.TypeProto.Tensor) -> Array:
    """One number fills the input. Several are its elements in order, and settle a symbolic axis."""
    given, where = np.array(constant.values), f"--constant: input {constant.name!r}"
    if not declared.elem_type or declared.elem_type == onnx.TensorProto.STRING:
        raise HptqError(f"{where} is no tensor of numbers.")
    lengths = [dim.dim_value for dim in declared.shape.dim]
    shape = [length or 1 for length in lengths]
    if given.size > 1 and 0 in lengths:
        shape[len(lengths) - 1 - lengths[::-1].index(0)] = given.size // int(np.prod(shape))
    if given.size not in (1, np.prod(shape)):
        shown = ",".join(str(length or "?") for length in lengths)
        raise HptqError(f"{where} has the shape [{shown}], which {given.size} values do not fill.")
    dtype = helper.tensor_dtype_to_np_dtype(declared.elem_type)
    with np.errstate(all="ignore"):
        values = given.astype(dtype)
    if dtype.kind in "iub" and np.any(values != given):
        raise HptqError(f"{where} is {dtype}, which cannot hold {given[values != given][0]:g}.")
    return np.resize(values, shape)


def statistics_advice(graph: onnx.GraphProto) -> str:
    """Keras exports the mean and the variance of a Normalization layer as inputs at times."""
    if not (names := [value.name for value in graph.input if _STATISTIC.search(value.name)]):
        return ""
    flags = " ".join(f"--constant '{name}=FILE.npy'" for name in names)
    return (
        f"The inputs {', '.join(map(repr, names))} look like the mean and the variance of a Keras"
        " Normalization layer, which the export left out of the weights. Save `layer.mean` and"
        f" `layer.variance` with numpy, and add {flags}."
    )

"""The float meaning of ONNX's and onnxruntime's quantized operators."""

from contextlib import suppress
from functools import partial

import numpy as np
import onnx
from onnx import TensorProto

from ...ir import Array
from ..limits import Unsupported
from ..topology import variables
from .rewriter import Rewriter, Rule, operand, type_name
from .twin import Twin, graphs_in

#: For a position that no operator has.
_NONE = -1


def is_quantized(model: onnx.ModelProto) -> bool:
    """Whether it rounds an activation. Quantized weights alone are constants like any other."""
    varying = variables(model.graph)
    outer, *inner = graphs_in(model.graph)
    nodes = [node for node in outer.node if varying.intersection(node.input)]
    return any(node.op_type in RULES for node in [*nodes, *(n for x in inner for n in x.node)])


def twin_of(model: onnx.ModelProto) -> Twin:
    """It takes the model over."""
    rewriter = Rewriter(model, RULES)
    for value in model.graph.input:
        with suppress(
            Unsupported, ValueError, TypeError, LookupError
        ):  # The node is refused later.
            _find_codes(rewriter, value)
    rewriter.rewrite(model.graph)
    return rewriter.twin


def _find_codes(rewriter: Rewriter, value: onnx.ValueInfoProto) -> None:
    """An input does not tell its scale. What reads it does."""
    kind, leaves = type_name(value.type.tensor_type.elem_type), list(rewriter.leaves(value.name))
    if kind == "float32":
        if all(node.op_type == "QuantizeLinear" and not place for node, place in leaves):
            found = {rewriter.codes_at(node, 1, _output_type(node)) for node, _ in leaves}
            rewriter.twin.rounded_inputs |= {value.name: found.pop()} if len(found) == 1 else {}
        return
    for node, place in leaves:
        if node.op_type == "DequantizeLinear" or node.op_type.startswith(("QLinear", "QGemm")):
            rewriter.twin.codes[value.name] = rewriter.codes_at(node, place + 1, kind)
            value.type.tensor_type.elem_type = TensorProto.FLOAT
            return


def _attributes(node: onnx.NodeProto) -> dict[str, onnx.AttributeProto]:
    return {attribute.name: attribute for attribute in node.attribute}


def _integer(node: onnx.NodeProto, name: str, default: int = 0) -> int:
    return next((attribute.i for attribute in node.attribute if attribute.name == name), default)


def _output_type(node: onnx.NodeProto) -> str:
    return type_name(_integer(node, "output_dtype") or TensorProto.UINT8)


def _quantize(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    rewriter.round(node.input[0], node.output[0], rewriter.codes_at(node, 1, _output_type(node)))


def _dequantize(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    rewriter.add("Identity", rewriter.real(node, 0), output=node.output[0])


def _finish(
    rewriter: Rewriter, node: onnx.NodeProto, value: str, position: int, like: int = 0
) -> None:
    """Round to the scale at this position. With no zero point, the type is that of an input."""
    if not operand(node, position):
        rewriter.add("Identity", value, output=node.output[0])
        return
    given = rewriter.twin.codes.get(node.input[like])
    codes = rewriter.codes_at(node, position, given.dtype if given else "uint8")
    rewriter.round(value, node.output[0], codes)


def _plain(kind: str, operands: int, rewriter: Rewriter, node: onnx.NodeProto) -> None:
    """Each operand has its scale and its zero point behind it, and the result's come last."""
    inputs, attributes = [rewriter.real(node, 3 * n) for n in range(operands)], _attributes(node)
    if attributes.pop("channels_last", None) and _integer(node, "channels_last"):
        raise Unsupported("its channels are last; save it without onnxruntime's layout changes")
    if attributes.pop("opset", None) and _integer(node, "opset") < 13 <= rewriter.opset:
        raise Unsupported("it has the meaning of an older opset than the model's")
    _finish(rewriter, node, rewriter.add(kind, *inputs, **attributes), 3 * operands)


def _bias(rewriter: Rewriter, node: onnx.NodeProto, position: int) -> Array | None:
    """It counts in the product of the two operands' scales."""
    if (codes := rewriter.parameter(node, position)) is None:
        return None
    return codes * (rewriter.parameter(node, 1) * rewriter.parameter(node, 4)).astype(np.float64)


def _convolution(kind: str, axis: int, rewriter: Rewriter, node: onnx.NodeProto) -> None:
    constants = rewriter.weights(node, 3, 4, 5, axis), _bias(rewriter, node, 8)
    inputs = [rewriter.real(node, 0), *(rewriter.constant(x) for x in constants if x is not None)]
    _finish(rewriter, node, rewriter.add(kind, *inputs, **_attributes(node)), 6)


def _gemm(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    attributes, bias = _attributes(node), _bias(rewriter, node, 6)
    weights = rewriter.weights(node, 3, 4, 5, 0 if _integer(node, "transB") else 1)
    alpha = attributes["alpha"].f if "alpha" in attributes else 1.0
    constants = map(rewriter.constant, (weights, np.zeros(1) if bias is None else alpha * bias))
    _finish(
        rewriter, node, rewriter.add("Gemm", rewriter.real(node, 0), *constants, **attributes), 7
    )


def _concat(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    parts = [rewriter.real(node, position) for position in range(2, len(node.input), 3)]
    _finish(rewriter, node, rewriter.add("Concat", *parts, **_attributes(node)), 0, like=2)


def _where(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    value = rewriter.add("Where", node.input[0], rewriter.real(node, 1), rewriter.real(node, 4))
    _finish(rewriter, node, value, 7, like=1)


def _dynamic_quantize(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    """Without rounding, any scale will do."""
    codes, scale, zero_point = node.output
    rewriter.unscaled.add(rewriter.add("Identity", node.input[0], output=codes))
    rewriter.store(scale, np.ones((), np.float32))
    rewriter.store(zero_point, np.zeros((), np.uint8))
    rewriter.twin.dynamic.add(node.input[0])


def _centred(rewriter: Rewriter, node: onnx.NodeProto, position: int, zero: int) -> str:
    """An operand's codes less its zero point."""
    name = node.input[position]
    if rewriter.value(name) is not None:
        return rewriter.constant(rewriter.weights(node, position, _NONE, zero, -1))
    if name in rewriter.unscaled:
        return name
    numbers = rewriter.add("Cast", rewriter.as_numbers(name), to=TensorProto.FLOAT)
    return rewriter.affine(numbers, 1, -np.asarray(rewriter.parameter(node, zero, 0)).item())


def _integer_product(kind: str, axis: int, rewriter: Rewriter, node: onnx.NodeProto) -> None:
    """The scales that follow it, behind a Cast, go into the weights."""
    x, output = _centred(rewriter, node, 0, 2), node.output[0]
    if rewriter.value(node.input[1]) is None:
        rewriter.add(kind, x, _centred(rewriter, node, 1, 3), output=output, **_attributes(node))
        return
    weights = rewriter.weights(node, 1, _NONE, 3, axis)
    cast = rewriter.sole_reader(output, "Cast")
    if cast and (scaling := rewriter.sole_reader(cast.output[0], "Mul")):
        scale = rewriter.value(scaling.input[scaling.input[0] == cast.output[0]])
        if scale is not None and (scale.size == 1 or (axis == -1 and scale.ndim == 1)):
            weights, output = weights * scale, scaling.output[0]
            rewriter.absorbed.update([cast.output[0], output])
    rewriter.add(kind, x, rewriter.constant(weights), output=output, **_attributes(node))


def _biased(rewriter: Rewriter, node: onnx.NodeProto, product: str, position: int) -> None:
    bias = operand(node, position)
    rewriter.add(
        "Add" if bias else "Identity", *filter(None, [product, bias]), output=node.output[0]
    )


def _dynamic_matmul(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    weights = rewriter.constant(rewriter.weights(node, 1, 2, 3, -1))
    rewriter.twin.dynamic.add(node.input[0])
    _biased(rewriter, node, rewriter.add("MatMul", node.input[0], weights), 4)


def _matmul_to_float(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    weights = rewriter.constant(rewriter.weights(node, 1, 3, 5, -1) * rewriter.parameter(node, 2))
    _biased(rewriter, node, rewriter.add("MatMul", _centred(rewriter, node, 0, 4), weights), 6)


def _dynamic_lstm(rewriter: Rewriter, node: onnx.NodeProto) -> None:
    """Its weights are (direction, input, gate), with a scale a direction, or also a gate."""
    inputs = list(node.input[:8])
    for position, first in ((1, 8), (2, 10)):
        codes = rewriter.parameter(node, position).astype(np.float32)
        scale, zero = (
            rewriter.parameter(node, first + n).reshape(len(codes), 1, -1) for n in (0, 1)
        )
        inputs[position] = rewriter.constant(((codes - zero) * scale).swapaxes(1, 2))
    rewriter.twin.dynamic.add(node.input[0])
    rewriter.add_several("LSTM", inputs, node.output, **_attributes(node))


_UNARY = ("Sigmoid", "LeakyRelu", "Softmax", "AveragePool", "GlobalAveragePool", "ReduceMean")
RULES: dict[str, Rule] = {
    "QuantizeLinear": _quantize,
    "DequantizeLinear": _dequantize,
    "QLinearConv": partial(_convolution, "Conv", 0),
    "QLinearConvTranspose": partial(_convolution, "ConvTranspose", 1),
    "QGemm": _gemm,
    "QLinearConcat": _concat,
    "QLinearWhere": _where,
    **{f"QLinear{kind}": partial(_plain, kind, 1) for kind in _UNARY},
    **{f"QLinear{kind}": partial(_plain, kind, 2) for kind in ("MatMul", "Add", "Mul")},
    "DynamicQuantizeLinear": _dynamic_quantize,
    "MatMulInteger": partial(_integer_product, "MatMul", -1),
    "ConvInteger": partial(_integer_product, "Conv", 0),
    "DynamicQuantizeMatMul": _dynamic_matmul,
    "MatMulIntegerToFloat": _matmul_to_float,
    "DynamicQuantizeLSTM": _dynamic_lstm,
}

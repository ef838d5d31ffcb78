"""What each Relax operator is in ONNX."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ...names import Names
from ..limits import Unsupported


class Writer:
    """The ONNX graph so far."""

    def __init__(self) -> None:
        self.graph, self.names = onnx.GraphProto(name="main"), Names()

    def constant(self, value: Any) -> str:
        array, name = np.asarray(value), self.names.claim("constant")
        self.graph.initializer.append(numpy_helper.from_array(array, name))
        return name

    def node(self, kind: str, inputs: Sequence[Any], name: str, **attributes: Any) -> str:
        """Add a node with one output. An input that is not a name is a constant."""
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        name = self.names.claim(name)
        self.graph.node.append(helper.make_node(kind, names, [name], name, **attributes))
        return name


def shape_of(expression: Any) -> list[int]:
    try:
        return [int(length.value) for length in expression.ty.shape.values]
    except AttributeError:
        raise Unsupported("its shape is not static") from None


@dataclass(frozen=True)
class RelaxCall:
    writer: Writer
    #: The variable that the call is bound to, and the `relax.Call`.
    result: Any
    call: Any
    #: The arguments: a tensor's name, a number, or a list of those.
    inputs: list[Any]

    @property
    def attrs(self) -> Any:
        return self.call.attrs

    @property
    def input_shape(self) -> list[int]:
        return shape_of(self.call.args[0])

    @property
    def shape(self) -> list[int]:
        return shape_of(self.result)

    def emit(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        return self.writer.node(kind, inputs, str(self.result.name), **attributes)

    def relayout(self, value: str, given: str, wanted: str) -> str:
        """Transpose from one layout, such as "NHWC", to another."""
        if sorted(given) != sorted(wanted):
            raise Unsupported(f"layouts {given} and {wanted} do not hold the same axes")
        if given == wanted:
            return value
        order = [given.index(axis) for axis in wanted]
        return self.writer.node("Transpose", [value], f"{self.result.name}.layout", perm=order)


def _ints(values: Iterable[Any]) -> list[int]:
    return [int(value) for value in values]


def _same(kind: str, call: RelaxCall, **attributes: Any) -> str:
    return call.emit(kind, *call.inputs, **attributes)


def _channels_first(layout: str) -> str:
    return "NC" + "".join(axis for axis in "DHW" if axis in layout)


def _window(call: RelaxCall) -> dict[str, Any]:
    attrs = call.attrs
    return {
        "strides": _ints(attrs.strides),
        "pads": _ints(attrs.padding),
        "dilations": _ints(attrs.dilation),
    }


def _convolution(kind: str, call: RelaxCall) -> str:
    attrs, options = call.attrs, _window(call)
    layout = _channels_first(attrs.data_layout)
    if kind == "ConvTranspose":
        options["output_padding"] = _ints(attrs.output_padding)
    x = call.relayout(call.inputs[0], attrs.data_layout, layout)
    weight_layout = ("OI" if kind == "Conv" else "IO") + layout[2:]
    weight = call.relayout(call.inputs[1], attrs.kernel_layout, weight_layout)
    y = call.emit(kind, x, weight, group=int(attrs.groups), **options)
    return call.relayout(y, layout, attrs.out_layout)


def _pool(kind: str, call: RelaxCall) -> str:
    attrs, options = call.attrs, _window(call)
    options |= {"kernel_shape": _ints(attrs.pool_size), "ceil_mode": int(attrs.ceil_mode)}
    if kind == "AveragePool":
        options["count_include_pad"] = int(attrs.count_include_pad)
    layout = _channels_first(attrs.layout)
    y = call.emit(kind, call.relayout(call.inputs[0], attrs.layout, layout), **options)
    return call.relayout(y, layout, attrs.out_layout)


def _adaptive_pool(call: RelaxCall) -> str:
    attrs, layout = call.attrs, _channels_first(call.attrs.layout)
    x = call.relayout(call.inputs[0], attrs.layout, layout)
    before = [call.input_shape[attrs.layout.index(axis)] for axis in layout[2:]]
    after = [call.shape[attrs.out_layout.index(axis)] for axis in layout[2:]]
    size, rest = np.divmod(before, after)
    if rest.any():
        raise Unsupported(f"its output size {after} does not divide its input size {before}")
    y = call.emit("AveragePool", x, kernel_shape=_ints(size), strides=_ints(size))
    return call.relayout(y, layout, attrs.out_layout)


def _along(call: RelaxCall, value: str, axis: int) -> str:
    """A vector, shaped to broadcast along one axis of the call's first input."""
    shape = np.ones(len(call.input_shape), np.int64)
    shape[axis] = -1
    return call.writer.node("Reshape", [value, shape], "parameter")


def _batch_norm(call: RelaxCall) -> list[str]:
    attrs, (x, gamma, beta, mean, variance) = call.attrs, call.inputs
    if attrs.training:
        raise Unsupported("it is in training mode; pass training=False")
    channels = call.input_shape[attrs.axis]
    gamma = gamma if attrs.scale else np.ones(channels, np.float32)
    beta = beta if attrs.center else np.zeros(channels, np.float32)
    order = list(range(len(call.input_shape)))
    order[1], order[attrs.axis] = order[attrs.axis], order[1]
    x = call.writer.node("Transpose", [x], "layout", perm=order)
    y = call.emit("BatchNormalization", x, gamma, beta, mean, variance, epsilon=attrs.epsilon)
    return [call.writer.node("Transpose", [y], "layout", perm=order), mean, variance]


def _reduce(kind: str, call: RelaxCall) -> str:
    axes = range(len(call.input_shape)) if call.attrs.axis is None else _ints(call.attrs.axis)
    keep = int(call.attrs.keepdims)
    return call.emit(
        kind, call.inputs[0], np.array(axes, np.int64), keepdims=keep, noop_with_empty_axes=1
    )


def _argmax(call: RelaxCall) -> str:
    x, axis = call.inputs[0], call.attrs.axis
    if axis is None:
        x, axis = call.writer.node("Reshape", [x, [-1]], "flat"), 0
    return call.emit(
        "Reshape", call.emit("ArgMax", x, axis=int(axis)), np.array(call.shape, np.int64)
    )


def _split(call: RelaxCall) -> list[str]:
    axis = int(call.attrs.axis)
    edges = np.cumsum([0, *(int(part.shape.values[axis]) for part in call.result.ty.fields)])
    return [call.emit("Slice", call.inputs[0], [a], [b], [axis]) for a, b in pairwise(edges)]


def _strided_slice(call: RelaxCall) -> str:
    x, axes, starts, ends, *steps = call.inputs
    return call.emit("Slice", x, starts, ends, axes, *steps)


def _take(call: RelaxCall) -> str:
    if call.attrs.axis is None:
        raise Unsupported("it needs an axis")
    length, indices = call.input_shape[int(call.attrs.axis)], call.inputs[1]
    indices = call.writer.node("Cast", [indices], "indices", to=helper.TensorProto.INT64)
    if call.attrs.mode == "clip":
        indices = call.writer.node("Clip", [indices, 0, length - 1], "indices")
    elif call.attrs.mode == "wrap":
        indices = call.writer.node("Mod", [indices, length], "indices")
    return call.emit("Gather", call.inputs[0], indices, axis=int(call.attrs.axis))


def _pad(call: RelaxCall) -> str:
    attrs = call.attrs
    mode = {"replicate": "edge", "circular": "wrap"}.get(attrs.pad_mode, attrs.pad_mode)
    pads = np.reshape(_ints(attrs.pad_width), (-1, 2)).T.ravel()
    return call.emit("Pad", call.inputs[0], pads, np.float32(attrs.pad_value), mode=mode)


def _resize(call: RelaxCall) -> str:
    attrs = call.attrs
    coordinates, rounding = attrs.coordinate_transformation_mode, attrs.rounding_method
    if coordinates == "tf_crop_and_resize":
        raise Unsupported("tf_crop_and_resize is compiled only from ONNX")
    rounding = rounding or ("round" if coordinates == "align_corners" else "floor")
    return call.emit(
        "Resize",
        *(call.inputs[0], "", "", call.shape),
        mode=attrs.method.removesuffix("_neighbor"),
        coordinate_transformation_mode=coordinates,
        nearest_mode=rounding,
    )


def _softplus(call: RelaxCall) -> str:
    beta = np.float32(call.attrs.beta)
    return call.emit("Div", call.emit("Softplus", call.emit("Mul", call.inputs[0], beta)), beta)


def _cast(call: RelaxCall) -> str:
    dtype = helper.np_dtype_to_tensor_dtype(np.dtype(str(call.attrs.dtype)))
    return call.emit("Cast", call.inputs[0], to=dtype)


def _reshape(call: RelaxCall) -> str:
    return call.emit("Reshape", call.inputs[0], np.array(call.shape, np.int64))


def _permute(call: RelaxCall) -> str:
    rank = len(call.input_shape)
    axes = range(rank)[::-1] if call.attrs.axes is None else _ints(call.attrs.axes)
    return _same("Transpose", call, perm=[axis % rank for axis in axes])


_SAME = {
    **{name.lower(): name for name in ("Abs", "Add", "Cos", "Erf", "Exp", "Greater", "IsNaN")},
    **{name.lower(): name for name in ("Less", "Log", "MatMul", "Sigmoid", "Sin", "Sqrt", "Tanh")},
    "divide": "Div",
    "greater_equal": "GreaterOrEqual",
    "less_equal": "LessOrEqual",
    "maximum": "Max",
    "minimum": "Min",
    "multiply": "Mul",
    "negative": "Neg",
    "nn.gelu": "Gelu",
    "nn.relu": "Relu",
    "nn.selu": "Selu",
    "power": "Pow",
    "shape_to_tensor": "Identity",
    "subtract": "Sub",
    "where": "Where",
}

#: By the operator's name, less `relax.`.
RULES: dict[str, Callable[[RelaxCall], str | list[str]]] = {
    **{name: partial(_same, kind) for name, kind in _SAME.items()},
    **dict.fromkeys(("expand_dims", "flatten", "nn.batch_flatten", "reshape", "squeeze"), _reshape),
    **{f"nn.adaptive_avg_pool{n}d": _adaptive_pool for n in (1, 2)},
    **{f"nn.avg_pool{n}d": partial(_pool, "AveragePool") for n in (1, 2)},
    **{f"nn.conv{n}d": partial(_convolution, "Conv") for n in (1, 2)},
    **{f"nn.conv{n}d_transpose": partial(_convolution, "ConvTranspose") for n in (1, 2)},
    **{f"nn.max_pool{n}d": partial(_pool, "MaxPool") for n in (1, 2)},
    "argmax": _argmax,
    "astype": _cast,
    "broadcast_to": lambda c: c.emit("Expand", c.inputs[0], c.shape),
    "clip": lambda c: c.emit("Clip", c.inputs[0], *map(np.float32, c.inputs[1:])),
    "concat": lambda c: c.emit("Concat", *c.inputs[0], axis=int(c.attrs.axis or 0)),
    "image.resize2d": _resize,
    "max": partial(_reduce, "ReduceMax"),
    "mean": partial(_reduce, "ReduceMean"),
    "nn.batch_norm": _batch_norm,
    "nn.dropout": lambda c: c.inputs[:1],
    "nn.gelu_tanh": partial(_same, "Gelu", approximate="tanh"),
    "nn.leakyrelu": lambda c: _same("LeakyRelu", c, alpha=float(c.attrs.alpha)),
    "nn.log_softmax": lambda c: _same("LogSoftmax", c, axis=int(c.attrs.axis)),
    "nn.pad": _pad,
    "nn.prelu": lambda c: c.emit("PRelu", c.inputs[0], _along(c, c.inputs[1], c.attrs.axis)),
    "nn.silu": lambda c: c.emit("Mul", c.inputs[0], _same("Sigmoid", c)),
    "nn.softmax": lambda c: _same("Softmax", c, axis=int(c.attrs.axis)),
    "nn.softplus": _softplus,
    "permute_dims": _permute,
    "rsqrt": lambda c: c.emit("Reciprocal", _same("Sqrt", c)),
    "shape_of": lambda c: c.writer.constant(shape_of(c.call.args[0])),
    "split": _split,
    "square": lambda c: c.emit("Mul", c.inputs[0], c.inputs[0]),
    "strided_slice": _strided_slice,
    "sum": partial(_reduce, "ReduceSum"),
    "take": _take,
}

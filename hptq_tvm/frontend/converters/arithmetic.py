"""Arithmetic between tensors and with constants, batch norm and PReLU."""

from __future__ import annotations

from functools import partial, reduce

import numpy as np

from ...ir import Array, Binary
from ..builder import Builder, View
from ..channelwise import activate, affine, varies_by_channel
from ..expressions import call
from ..layout import natural_layout, whole
from ..limits import Unsupported
from ..source_node import Converter, Operation, Value
from .functions import extend, leak

#: A constant along one axis, up to this long, is worth moving that axis to the channels for.
_MAX_CHANNELS = 1024


def _variadic(kind: str, op: Operation) -> Value:
    return reduce(partial(combine, op, kind), map(op.value, range(len(op.inputs))))


def _mean(op: Operation) -> Value:
    return combine(op, "div", _variadic("add", op), np.array(float(len(op.inputs))))


def combine(op: Operation, kind: str, a: Value, b: Value) -> Value:
    """Two values under the primitive `kind`, by the cheapest operator that can do it."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.asarray({"add": np.add, "min": np.minimum, "max": np.maximum}[kind](a, b))
    if chain := extend(op, [a, b], partial(call, kind)):
        return chain
    if kind == "div" and not isinstance(b, np.ndarray):
        if not isinstance(a, np.ndarray):
            raise Unsupported("it divides one tensor by another")
        return combine(op, "mul", a, combine(op, "div", np.array(1.0), b))
    if kind == "div" and isinstance(b, np.ndarray):
        kind, b = "mul", np.asarray(1 / b.astype(np.float64))
    for constant, other in ((a, b), (b, a)):
        if isinstance(constant, np.ndarray):
            view = op.as_view(other)
            shape = np.broadcast_shapes(view.shape, constant.shape)
            view = View(np.broadcast_to(view.addresses, shape), view.site)
            if _suits_channels(op.builder, view, compact := _compact(constant)):
                return _with_constant(op.builder, kind, view, compact, constant is a)
    return _binary(op.builder, kind, op.as_view(a), op.as_view(b))


def _compact(array: Array) -> Array:
    """Cut each axis along which nothing changes to length 1."""
    for axis in range(array.ndim):
        first = array.take([0], axis)
        if array.shape[axis] > 1 and (array == first).all():
            array = first
    return array


def _suits_channels(builder: Builder, view: View, constant: Array) -> bool:
    along_one_axis = constant.size == max(constant.shape, default=1)
    short = along_one_axis and constant.size <= _MAX_CHANNELS
    return short or varies_by_channel(builder, view, constant)


def _with_constant(builder: Builder, kind: str, view: View, constant: Array, first: bool) -> View:
    match kind:
        case "add":
            return affine(builder, view, 1, constant)
        case "sub":
            return affine(builder, view, *((-1, constant) if first else (1, -constant)))
        case "mul":
            return affine(builder, view, constant, 0)
    return activate(builder, view, {"high" if kind == "min" else "low": constant})


def _binary(builder: Builder, kind: str, a: View, b: View) -> View:
    """The layout is that of the operand that most needs no move; the other follows it."""
    shape = np.broadcast_shapes(a.shape, b.shape)

    def claim(view: View) -> tuple[bool, int, bool]:
        variable = builder.value_of(builder.owner(view.addresses.flat[0])) is None
        return variable, view.addresses.size, whole(builder, view.addresses) is not None

    layout = natural_layout(builder, np.broadcast_to(max(a, b, key=claim).addresses, shape))
    left, right = _compact(layout.arrange(a.addresses)), _compact(layout.arrange(b.addresses))
    if np.broadcast_shapes(left.shape, right.shape) != layout.shape:
        left = np.broadcast_to(left, layout.shape)
    inputs = [builder.place(left, a.site), builder.place(right, b.site)]
    return layout.view(builder, builder.emit(Binary, inputs, layout.shape, kind=kind))


def _batch_norm(op: Operation) -> Value:
    if op.get("training_mode"):
        raise Unsupported("it is in training mode; export the model for inference")
    x = op.view()
    gamma, beta, mean, variance = (op.weight(i).astype(np.float64) for i in range(1, 5))
    scale = gamma / np.sqrt(variance + op.get("epsilon", 1e-5))
    shape = scale.shape + (1,) * (len(x.shape) - 1 - scale.ndim)
    return affine(op.builder, x, scale.reshape(shape), (beta - mean * scale).reshape(shape))


def _prelu(op: Operation) -> Value:
    slope = op.weight(1)
    if chain := extend(op, [op.value(), slope], leak):
        return chain
    return activate(op.builder, op.view(), {"slope": _compact(slope)})


_KINDS = {"Add": "add", "Div": "div", "Max": "max", "Min": "min", "Mul": "mul", "Sub": "sub"}

CONVERTERS = {
    **{
        name: Converter(partial(_variadic, kind), variables=None, elementwise=True)
        for name, kind in {**_KINDS, "Sum": "add"}.items()
    },
    "BatchNormalization": Converter(_batch_norm),
    "Mean": Converter(_mean, variables=None, elementwise=True),
    "PRelu": Converter(_prelu, elementwise=True),
}

"""Emits what works on one element at a time, with parameters that may differ by channel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..ir import Activation, Array, Function, Tensor, operator
from .builder import OFFSET_BITS, OFFSET_MASK, GraphBuilder, Site, View
from .expressions import UNBOUNDED, Expression, Polyline
from .layout import Layout, channel_layout, natural_layout, reads_all, settle
from .limits import MAX_PARTS, Unsupported

Parameters = Mapping[str, Array | float]


@dataclass(eq=False)
class Chain:
    """A function of each element of `root`, which grows until something needs its values."""

    root: View
    expression: Expression
    site: Site | None = None
    result: View | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.root.shape

    def realize(self, builder: GraphBuilder) -> View:
        if self.result is None:
            with builder.at(self.site):
                line = self.expression.polyline
                unbroken = line and line.is_continuous
                view = _without_table(builder, self.root, line) if line and unbroken else None
                view = view or activate(builder, self.root, {}, self.expression.function())
            self.result = View(view.addresses, self.site)
        return self.result


def affine(builder: GraphBuilder, view: View, scale: Array | float, bias: Array | float) -> View:
    """`view * scale + bias`, where the two broadcast to the view's shape."""
    if np.all(scale == 1) and np.all(bias == 0):
        return view

    def emit(tensor: Tensor, vectors: Mapping[str, Array]) -> Tensor:
        return builder.emit(operator("hptq.affine")(**vectors), [tensor])

    return _apply(builder, view, {"scale": scale, "bias": bias}, emit)


def activate(
    builder: GraphBuilder, view: View, parameters: Parameters, function: Function | None = None
) -> View:
    """Apply the `Activation` that has these fields, which broadcast to the view's shape."""

    def emit(tensor: Tensor, vectors: Mapping[str, Array]) -> Tensor:
        vectors = dict(vectors)
        for name, absent in (("low", -np.inf), ("high", np.inf)):
            if name in vectors:  # A pass that rescales the greatest float32 would overflow.
                is_absent = vectors[name] * np.sign(absent) >= UNBOUNDED
                vectors[name] = np.where(is_absent, np.float32(absent), vectors[name])
        activation = Activation(function=function, **vectors)
        return builder.emit(operator("hptq.map")(activation=activation), [tensor])

    return _apply(builder, view, parameters, emit)


def varies_by_channel(builder: GraphBuilder, view: View, parameter: Array) -> bool:
    """Whether a parameter has one value for each channel of the tensors that hold a view."""
    return _parts(builder, view, {"": parameter}) is not None


def _without_table(builder: GraphBuilder, view: View, polyline: Polyline) -> View | None:
    """A polyline as scalings, a clip or a PReLU; None if it is none of those."""
    knots, lines = polyline.knots, polyline.lines
    sloped = [line for line in lines if line.slope]
    if len(sloped) <= 1:
        line = (sloped or lines)[0]
        bounds = {}
        for flat, is_left in ((lines[0], True), (lines[-1], False)):
            if flat is not line:
                bounds["low" if is_left == (line.slope > 0) else "high"] = flat.intercept
        if len(bounds) != len(knots):
            return None
        view = affine(builder, view, line.slope, line.intercept)
        return activate(builder, view, bounds) if bounds else view
    if len(knots) > 1:
        return None
    left, right = lines
    sign = 1.0 if right.slope > 0 else -1.0
    view = affine(builder, view, abs(right.slope), -abs(right.slope) * knots[0])
    view = activate(builder, view, {"slope": left.slope / right.slope})
    return affine(builder, view, sign, right(knots[0]))


Part = tuple[Tensor, Array | None, dict[str, Array]]


def _apply(
    builder: GraphBuilder,
    view: View,
    parameters: Parameters,
    emit: Callable[[Tensor, Mapping[str, Array]], Tensor],
) -> View:
    """Work on the tensors that hold a view, where they lie, and move it only if that fails."""
    with np.errstate(over="ignore"):
        arrays = {key: np.asarray(value, np.float32) for key, value in parameters.items()}
    factors = (array for key, array in arrays.items() if key in ("scale", "slope"))
    # Any other parameter may be infinite, as a mask or as a bound that is not there.
    if any(np.isnan(x).any() for x in arrays.values()) or any(np.isinf(x).any() for x in factors):
        raise Unsupported("its constants make the result infinite or NaN")
    parts = _parts(builder, view, arrays)
    if parts is None:
        view = settle(builder, view, _layout_for(builder, view, arrays))
        parts = _parts(builder, view, arrays)
    assert parts is not None
    addresses = view.addresses.copy("K")
    for tensor, inside, vectors in parts:
        result = emit(tensor, vectors)
        builder.used[result.name] = builder.used.get(tensor.name, tensor.size)
        addresses[... if inside is None else inside] += builder.base(result) - builder.base(tensor)
    return View(addresses)


def _layout_for(builder: GraphBuilder, view: View, parameters: Mapping[str, Array]) -> Layout:
    """A layout in which the parameters have one value a channel."""
    layout = natural_layout(builder, view.addresses)
    if _by_channel(layout.offsets, layout.shape[2], parameters) is not None:
        return layout
    ones = (1,) * len(view.shape)
    spread = np.broadcast_shapes(ones, *(array.shape for array in parameters.values()))
    return channel_layout(view.shape, [axis for axis, length in enumerate(spread) if length > 1])


def _parts(builder: GraphBuilder, view: View, parameters: Mapping[str, Array]) -> list[Part] | None:
    """Each tensor that a view reads in full, where in the view, and its parameters by channel."""
    owners = builder.owners(view.addresses)
    if len(owners) > MAX_PARTS:
        return None
    parts = []
    for tensor in owners:
        offsets, local, inside = view.addresses & OFFSET_MASK, parameters, None
        if len(owners) > 1:
            inside = view.addresses >> OFFSET_BITS == builder.base(tensor) >> OFFSET_BITS
            offsets = offsets[inside]
            local = {k: np.broadcast_to(p, view.shape)[inside] for k, p in parameters.items()}
        covered = reads_all(tensor, offsets, builder.used.get(tensor.name))
        vectors = _by_channel(offsets, tensor.channels, local) if covered else None
        if vectors is None or (len(owners) > 1 and builder.value_of(tensor) is not None):
            return None
        parts.append((tensor, inside, vectors))
    return parts


def _by_channel(
    offsets: Array, channels: int, parameters: Mapping[str, Array]
) -> dict[str, Array] | None:
    vectors = {key: np.full(channels, array.flat[0]) for key, array in parameters.items()}
    varying = {key: array for key, array in parameters.items() if array.min() < array.max()}
    if varying:
        channel = offsets - offsets // channels * channels  # numpy divides faster than it takes %
        for key, array in varying.items():
            vectors[key][channel] = array
            if (vectors[key][channel] != array).any():
                return None
    return vectors

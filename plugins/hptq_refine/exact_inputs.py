"""The `exact-inputs` pass."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph, Port, Units
from hptq_tvm.pipeline import Pass, fitting_samples

from .rescale import port_in, rescale
from .scale_groups import ScaleGroups

_BYTES = ir.Quantizer(exponent=0, signed=False)
#: Up to this many channels, as a picture or a sensor has, may each have a grid of their own.
_MOST_CHANNELS = 16

_TOP = 255
_TOLERANCE = 0.07  # of a step: float16 moves a normalized pixel by up to 1/16
#: With fewer distinct values than this, evenly spaced ones may be chance, unless they repeat.
_CONVINCING = 24


@dataclass(frozen=True)
class ExactInputs(Pass):
    """Take pictures as raw uint8 pixels, and any data that lie on an 8-bit grid as their codes.

    The normalization moves into the first layers, so such an input loses nothing.
    """

    name = "exact-inputs"
    enters_bodies = False

    def apply(self, graph: Graph) -> Graph:
        for number, port in enumerate(graph.inputs):
            if graph[port.tensor].quantizer is not None or port.state:
                continue
            pixels = _pixel_units(graph, port)
            if not (units := pixels or _lattice_units(graph, port)):
                continue
            exact = absorbed(graph, port.tensor, units, _BYTES)
            if exact is None and pixels:
                exact = _normalized_by_a_layer(graph, number, units)
            if exact is not None:
                tensor = exact[exact.inputs[number].tensor]
                graph = exact.update(
                    tensors=[replace(tensor, quantizer=_BYTES, span=None, exact=True)]
                )
        return graph


def _pixel_units(graph: Graph, port: Port) -> Units | None:
    recipe, channels = graph.pictures, graph[port.tensor].channels
    if recipe is None or port.name not in recipe.inputs or port.scale is not None:
        return None
    mean, std = np.array(recipe.mean), np.array(recipe.std)
    if channels not in (1, 3):  # the colours are not the tensor's last axis
        if np.ptp(mean) or np.ptp(std):
            return None
        mean, std = np.full(channels, mean[0]), np.full(channels, std[0])
    return Units(recipe.scale / std[:channels], -mean[:channels] / std[:channels])


def _lattice_units(graph: Graph, port: Port) -> Units | None:
    channels = graph[port.tensor].channels
    parts = channels if channels <= _MOST_CHANNELS else 1
    seen = [np.zeros(0, np.float32)] * parts
    samples = fitting_samples()  # One value off the grid, in any sample, rules it out.
    for sample in samples:
        values = graph.feed(sample)[port.tensor].reshape(-1, parts)
        seen = [np.union1d(known, column) for known, column in zip(seen, values.T, strict=True)]
        if max(map(len, seen)) > 256:
            return None
    count = len(samples) * graph[port.tensor].size
    if shared := find_lattice(np.unique(np.concatenate(seen)), count):
        return Units(*np.outer(shared, np.ones(channels)))
    lattices = [find_lattice(levels, count // parts) for levels in seen]
    return Units(*np.array(lattices).T) if all(lattices) else None


def absorbed(graph: Graph, tensor: str, units: Units, grid: ir.Quantizer) -> Graph | None:
    """The graph with a port's tensor in these units, if the layers beside it can take them.

    What it is padded with must then lie on the grid.
    """
    is_output = graph.is_output(tensor)
    scaling = ScaleGroups(graph, free_outputs=[tensor] * is_output)
    channels, spread = scaling.of(tensor), []
    for classes, values, neutral in (
        (scaling.scales, units.scale, 1),
        (scaling.offsets, units.offset, 0),
    ):
        by_root = np.full(scaling.count, float(neutral))
        by_root[classes.root[channels]] = values
        movable = ~classes.fixed if is_output else classes.free
        spread.append(np.where(movable, by_root[classes.root], neutral))
        if not np.allclose(spread[-1][channels], values, rtol=1e-6, atol=0):
            return None
    result, reached = rescale(scaling, *spread), scaling.by_tensor(_reached(scaling, channels))
    return result if is_output or _padding_fits(result, reached, grid) else None


def _reached(scaling: ScaleGroups, channels: Array) -> Array:
    """For every channel of the graph, whether it is a copy of one of these."""
    return np.isin(scaling.offsets.root, scaling.offsets.root[channels])


def _padding_fits(graph: Graph, reached: dict[str, Array], grid: ir.Quantizer) -> bool:
    values = [(node.input_padding, node.input) for node in graph.nodes if node.inputs]
    values += [(move.fill, move.output) for move in graph.of_type(ir.Rearrangement)]
    codes = (value[reached[name]] / grid.step for value, name in values if value is not None)
    return all(np.all((x > grid.lowest - 0.5) & (x < grid.highest + 0.5)) for x in codes)


def _normalized_by_a_layer(graph: Graph, number: int, units: Units) -> Graph:
    """Where no first layer can take up the normalization, a depthwise layer is put before it."""
    port = graph.inputs[number]
    name = f"{port.tensor}/pixels"
    while name in graph.tensors:
        name += "_"
    layer = ir.Conv(
        name=f"{port.name}/normalize",
        inputs=(name,),
        output=port.tensor,
        weight=units.scale.astype(np.float32).reshape(-1, 1, 1, 1),
        bias=units.offset.astype(np.float32),
        groups=len(units.scale),
    )
    inputs = list(graph.inputs)
    inputs[number] = replace(port_in(units, port), tensor=name)
    pixels = ir.Tensor(name=name, shape=graph[port.tensor].shape)
    return replace(graph, inputs=tuple(inputs)).with_nodes([layer, *graph.nodes], [pixels])


def find_lattice(levels: Array, count: int) -> tuple[float, float] | None:
    """The step and origin that make codes 0..255 of the sorted `levels` of `count` values."""
    if not 2 <= len(levels) <= _TOP + 1 or not np.isfinite(levels).all():
        return None
    if len(levels) < _CONVINCING and count < 8 * len(levels):
        return None
    low, high = float(levels[0]), float(levels[-1])
    positions = np.outer(np.arange(1, _TOP + 1), (levels.astype(np.float64) - low) / (high - low))
    fits = np.abs(positions - np.round(positions)).max(axis=1) < _TOLERANCE
    if not fits.any():
        return None
    # Other samples may fall between sparse levels, so divide the step as finely as there is room.
    intervals = int(fits.argmax()) + 1
    intervals *= _TOP // intervals
    step = (high - low) / intervals
    return step, low - step * _lowest_code(-low / step, _TOP - intervals)


def _lowest_code(zero: float, spare: int) -> int:
    """Where the lowest level lies, if the value 0 is `zero` steps above it and codes are spare."""
    for usual in (0, 127.5, 128):  # unsigned data, pixels in -1..1, signed data
        code = round(usual - zero)
        if abs(usual - zero - code) < _TOLERANCE and 0 <= code <= spare:
            return code
    return spare // 2

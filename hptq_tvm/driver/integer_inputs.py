"""Inputs of an integer type: their grids, their pictures, and the samples that they can take."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from .. import ir
from ..data import PictureRecipe, Samples
from ..errors import HptqError, warn
from ..ir import Array, Graph, Quantizer
from ..ir.tensor import MOST_INDICES
from ..names import Names

#: The numpy type of each input that holds integers.
Types = Mapping[str, str]

#: No tensor holds a wider type, so such an input is quantized as real numbers are.
_GRIDS = {
    "bool": Quantizer(exponent=0, signed=False),
    "uint8": Quantizer(exponent=0, signed=False),
    "int8": Quantizer(exponent=0),
    "int16": Quantizer(exponent=0, bits=16),
}
#: An unsigned input is marked as holding this many indices, which tells it from calibrated bytes.
_COUNTS = {"bool": 2, "uint8": 256}
#: A recipe computes in float32, which moves a whole number below 2**16 by less than this.
_ROUNDING = 0.01
#: Padding may miss the grid by one step of 8 bits over the samples' range, as a pixel's mean does.
_PADDING_ERROR = 1 / 255


def with_own_codes(graph: Graph, types: Types, samples: Samples | None) -> Graph:
    """Fix the grid of each narrow integer input, so that its codes are its values."""
    for port in graph.inputs:
        if not (grid := _GRIDS.get(kind := types.get(port.name, ""))):
            continue
        misses = [np.abs(grid.round(x) - x).max() for x in _paddings(graph, port.tensor)]
        if any(misses) and not max(misses) <= _PADDING_ERROR * _spread(port.name, kind, samples):
            graph = _read_through_a_copy(graph, port)
        tensor = replace(graph[port.tensor], quantizer=grid, exact=True, indices=_COUNTS.get(kind))
        graph = graph.update(tensors=[tensor])
    return graph


def kept_types(graph: Graph) -> dict[str, str]:
    """The types that `with_own_codes` has left in a graph, at any level."""
    return {
        port.name: kind
        for port in graph.inputs
        if (tensor := graph[port.tensor]).exact and port.scale is None and port.offset is None
        if port.codes is None
        for kind, grid in _GRIDS.items()
        if tensor.quantizer == grid and tensor.indices == _COUNTS.get(kind)
    }


def _paddings(graph: Graph, tensor: str) -> Iterator[Array]:
    """The values that a tensor is padded with, once the normalizations behind it are folded."""
    for reader in graph.consumers(tensor):
        if reader.input == tensor and reader.input_padding is not None:
            yield reader.input_padding
        elif isinstance(reader, ir.Rearrangement) and reader.fill is not None:
            if not reader.is_concat and graph.producer(tensor) is None:
                yield reader.fill
        elif isinstance(reader, ir.ChannelScaling) and reader.scale.all():
            later = _paddings(graph, reader.output)
            yield from ((value - reader.bias) / reader.scale for value in later)


def _spread(name: str, kind: str, samples: Samples | None) -> float:
    if samples is None or name in samples.pictures:
        low, high = _limits(kind)
        return high - low
    return float(np.ptp([(sample[name].min(), sample[name].max()) for sample in samples]))


def _read_through_a_copy(graph: Graph, port: ir.Port) -> Graph:
    """The copy gets a grid of its own, which can hold the padding."""
    names = Names(taken=[*graph.tensors, *(node.name for node in graph.nodes)])
    name = names.claim(f"{port.name}/real")
    copy = ir.operator("hptq.map")(name=name, inputs=(port.tensor,), output=name)
    nodes = [
        replace(node, inputs=tuple(name if x == port.tensor else x for x in node.inputs))
        for node in graph.nodes
    ]
    return graph.with_nodes([copy, *nodes], [ir.Tensor(name=name, shape=graph[port.tensor].shape)])


def undivided(recipe: PictureRecipe | None) -> PictureRecipe:
    """The recipe for integer inputs, in which the default scale is 1."""
    recipe = recipe or PictureRecipe()
    if recipe.scale == PictureRecipe.scale and recipe.std == PictureRecipe.std:
        return replace(recipe, scale=1.0)
    return recipe


def check_recipe(recipe: PictureRecipe, name: str, kind: str) -> None:
    """Raise unless every pixel becomes a value of an input's type."""
    values = recipe.normalize(np.arange(256).repeat(3).reshape(-1, 3))
    if (wrong := _misfits(values, kind, _ROUNDING)).any():
        advice = {
            "bool": "Give its samples as arrays of 0 and 1.",
            "int8": "Give --scale 1 --mean 128, or give its samples as arrays.",
        }.get(kind, "The model normalizes pixels itself: give --scale 1, and no --mean or --std.")
        raise HptqError(
            f"{_takes(name, kind)}, but (pixel * scale - mean) / std turns the pixel"
            f" {wrong.any(axis=1).argmax()} into {values[wrong][0]:g}. {advice}"
        )
    if kind in ("int16", "uint16") and np.ptp(values) <= 255:
        warn(
            f"Input {name!r} is {kind}, and pictures are read as 8 bits, from 0 to 255. If the"
            " model takes 16-bit pixels, give its samples as arrays."
        )


def check_samples(samples: Samples, types: Types) -> None:
    """Raise unless the samples of each integer input are values of its type."""
    arrays = {name: kind for name, kind in types.items() if name not in samples.pictures}
    if recipe := samples.recipe:
        for name in types.keys() - arrays.keys():
            check_recipe(recipe, name, types[name])
    for position, sample in zip(samples.positions, samples if arrays else (), strict=False):
        for name, kind in arrays.items():
            if (wrong := _misfits(sample[name], kind, 0)).any():
                raise HptqError(
                    f"{samples.path or 'The data'}: sample {position} holds"
                    f" {sample[name][wrong][0]:.8g}. {_takes(name, kind)}. Give the values as the"
                    " model takes them, without scaling or normalizing."
                )


def index_problem(graph: Graph, samples: Samples) -> str | None:
    """The first value of an input of whole numbers that its grid or its table does not have."""
    ports = [p for p in graph.inputs if graph[p.tensor].quantizer and p.scale is None]
    counts = {
        p.name: n for p in ports if (n := graph[p.tensor].indices) and not graph[p.tensor].exact
    }
    for position, sample in zip(samples.positions, samples if counts else (), strict=False):
        for name, count in counts.items():
            least, values = -count if count == MOST_INDICES else 0, sample[name]
            if (wrong := values != np.rint(values).clip(least, count - 1)).any():
                return (
                    f"{samples.path or 'The data'}: sample {position} of input {name!r} holds"
                    f" {values[wrong][0]:.8g}, which is no whole number from {least:,} to"
                    f" {count - 1:,}."
                )
    return None


def random_sample(graph: Graph, types: Types, seed: int = 0) -> dict[str, Array]:
    """A stand-in for a sample. Integers stay within a byte, which is what most wide inputs hold."""
    rng, sample = np.random.default_rng(seed), {}
    for port in graph.plain_inputs:
        count = graph[port.tensor].indices if graph[port.tensor].quantizer else None
        if port.name in types or count:
            high = min(_limits(types.get(port.name, "uint8"))[1] + 1, count or 256, 256)
            sample[port.name] = rng.integers(0, high, port.shape).astype(np.float32)
        else:
            sample[port.name] = rng.random(port.shape, np.float32)
    return sample


def _limits(kind: str) -> tuple[int, int]:
    return (0, 1) if kind == "bool" else (np.iinfo(kind).min, np.iinfo(kind).max)


def _misfits(values: Array, kind: str, tolerance: float) -> Array:
    low, high = _limits(kind)
    nearest = np.rint(values).clip(float(low), float(high))
    return np.abs(values - nearest) > tolerance


def _takes(name: str, kind: str) -> str:
    low, high = _limits(kind)
    return f"Input {name!r} is {kind}, and takes whole numbers from {low:,} to {high:,}"

"""Reads a model or saved IR, together with its samples."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import ir
from ..calibration import run_float
from ..data import (
    PictureRecipe,
    Samples,
    SampleSource,
    channel_axis,
    check_calibration,
    load_samples,
)
from ..errors import HptqError, suggestion, warn
from ..frontend import SourceModel, check_import, decompose, read_model
from . import integer_inputs
from .masks import with_sampled_masks
from .plan import Options

if TYPE_CHECKING:
    from onnx import ModelProto

    ModelSource = str | os.PathLike[str] | ModelProto | ir.Graph

Declared = Mapping[str, tuple[int | None, ...]]


def read_source(
    model: ModelSource, calibration: SampleSource | None, options: Options
) -> tuple[ir.Graph, Samples | None, SourceModel | None]:
    """The graph, its samples, and the model that it was imported from just now."""
    if isinstance(model, str | os.PathLike) and ir.is_saved(model):
        model = ir.load(model)
    if isinstance(model, ir.Graph):
        (graph, samples), source = _resume(model, calibration, options), None
    else:
        graph, samples, source = _import(model, calibration, options)
    if samples is not None:
        check_calibration(samples)
        graph = with_sampled_masks(graph, samples)
    return graph, samples, source


def samples_for(graph: ir.Graph, source: SampleSource) -> Samples:
    """Read samples for a graph's inputs, with the recipe for pictures that it remembers."""
    shapes = {port.name: port.shape for port in graph.inputs}
    samples, _ = _load(source, shapes, integer_inputs.kept_types(graph), _recipe_of(graph))
    assert samples is not None
    if samples.pictures and graph.pictures is None:
        warn(
            "This model was compiled from arrays, with no recipe for pictures, so they are"
            " stretched and divided by 255. If that is wrong, compile with --scale, --mean, --std."
        )
    return samples


def _load(
    source: SampleSource | None,
    shapes: Declared,
    types: integer_inputs.Types,
    recipe: PictureRecipe | None,
) -> tuple[Samples | None, ir.Pictures | None]:
    """The samples, if there is a source, and what the graph should remember about pictures."""
    pictured = [name for name, shape in shapes.items() if channel_axis(shape) is not None]
    if pictured and all(name in types for name in pictured):
        given, recipe = recipe, integer_inputs.undivided(recipe)
        if given and source is None:
            integer_inputs.check_recipe(recipe, pictured[0], types[pictured[0]])
    if source is None:
        return None, ir.Pictures(**asdict(recipe)) if recipe else None
    samples = load_samples(source, shapes, recipe)
    integer_inputs.check_samples(samples, types)
    recipe = recipe or samples.recipe
    return samples, ir.Pictures(**asdict(recipe), inputs=samples.pictures) if recipe else None


def _recipe_of(graph: ir.Graph) -> PictureRecipe | None:
    if graph.pictures is None:
        return None
    return PictureRecipe(**{k: v for k, v in vars(graph.pictures).items() if k != "inputs"})


def _resume(
    graph: ir.Graph, calibration: SampleSource | None, options: Options
) -> tuple[ir.Graph, Samples | None]:
    shapes = {port.name: port.shape for port in graph.inputs}
    reshaped = _with_shapes(shapes, options.input_shapes) != shapes
    if reshaped or (options.outputs and list(options.outputs) != [p.name for p in graph.outputs]):
        raise HptqError(
            "Saved IR has its input shapes and its outputs fixed. To change them, give"
            " --input-shapes or --outputs with the ONNX model."
        )
    if calibration is None and options.pictures is None:
        return graph, None
    types, recipe = integer_inputs.kept_types(graph), options.pictures or _recipe_of(graph)
    samples, pictures = _load(calibration, shapes, types, recipe)
    if options.pictures or (samples is not None and samples.pictures):
        graph = replace(graph, pictures=pictures)
    return graph, samples


def _import(
    source: str | os.PathLike[str] | ModelProto, calibration: SampleSource | None, options: Options
) -> tuple[ir.Graph, Samples | None, SourceModel]:
    model = read_model(source, list(options.outputs) or None, options.input_shapes)
    declared = _with_shapes(model.inputs, options.input_shapes)
    types = model.integer_types
    samples, pictures = _load(calibration, declared, types, options.pictures)
    shapes = _settled(declared) if samples is None else samples.shapes
    graph = model.to_graph(shapes)
    graph = replace(graph, pictures=pictures or graph.pictures)
    graph = integer_inputs.with_own_codes(graph, types, samples)
    ir.verify(graph)
    if isinstance(source, str | os.PathLike):
        graph = replace(graph, name=Path(source).stem)
    sample = _random_sample(shapes, types) if samples is None else samples[0]
    for form in dict.fromkeys([graph, decompose(graph)]):
        check_import(model, sample, run_float(form, sample))
    return graph, samples, model


def _random_sample(
    shapes: Mapping[str, tuple[int, ...]], types: integer_inputs.Types
) -> dict[str, ir.Array]:
    rng = np.random.default_rng(0)
    return {
        name: integer_inputs.random_values(rng, shape, types[name])
        if name in types
        else rng.random(shape, np.float32)
        for name, shape in shapes.items()
    }


def _with_shapes(declared: Declared, given: Mapping[str, Sequence[int]]) -> Declared:
    for name, shape in given.items():
        if name not in declared:
            raise HptqError(f"The model has no input {name!r}. {suggestion(name, declared)}")
        if len(shape) != len(declared[name]) or min(shape, default=1) < 1:
            raise HptqError(
                f"Input {name!r} takes a shape of {len(declared[name])} positive lengths, not"
                f" {list(shape)}."
            )
    return {name: tuple(given.get(name, shape)) for name, shape in declared.items()}


def _settled(declared: Declared) -> dict[str, tuple[int, ...]]:
    """Without samples, only a symbolic batch can be settled."""
    for name, shape in declared.items():
        if None in shape[1:]:
            example = ",".join(
                str(length or ("N" if axis else 1)) for axis, length in enumerate(shape)
            )
            raise HptqError(
                f"Input {name!r} has symbolic dimensions. Give samples with -c, or"
                f" --input-shapes '{name}:[{example}]'."
            )
    return {name: tuple(length or 1 for length in shape) for name, shape in declared.items()}

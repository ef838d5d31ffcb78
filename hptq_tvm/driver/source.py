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
from ..calibration.runs import Steps, leading_runs, with_states
from ..data import (
    PictureRecipe,
    Samples,
    SampleSource,
    SoundRecipe,
    channel_axis,
    check_calibration,
    load_samples,
)
from ..errors import HptqError, suggestion, warn
from ..frontend import SourceModel, check_import, decompose, read_model
from ..frontend.model import Refusal
from . import integer_inputs
from .batches import OneItem, by_item, fixed_batch
from .made_up import inputs_of, made_up_samples
from .masks import with_sampled_masks
from .plan import Options
from .states import Stateful, check_streaming_import, checked_steps, state_advice

if TYPE_CHECKING:
    from onnx import ModelProto

    ModelSource = str | os.PathLike[str] | ModelProto | ir.Graph

Declared = Mapping[str, tuple[int | None, ...]]

_BATCH = "The inputs' first axis, a fixed {}, is compiled {}."
_CUT = "as 1, which takes less RAM. To keep it, give --input-shapes"
_WHOLE = "whole, so its RAM is that of as many items"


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
        check_calibration(samples, [p.name for p in graph.inputs if graph[p.tensor].indices])
        samples = with_states(graph := replace(graph, made_up=()), samples)
        graph = with_sampled_masks(graph, samples)
    elif graph.made_up and graph.level != ir.Level.INTEGER:
        samples = with_states(
            graph, made_up_samples(inputs_of(graph), graph.made_up, graph.streams)
        )
    return graph, samples, source


def samples_for(graph: ir.Graph, source: SampleSource) -> Samples:
    """Read samples for a graph's inputs, with the recipe for pictures that it remembers."""
    shapes, types = _shapes_of(graph), integer_inputs.kept_types(graph)
    samples, _ = _load(source, shapes, types, _recipe_of(graph), _sound_of(graph), graph.streams)
    assert samples is not None
    if problem := integer_inputs.index_problem(graph, samples):
        warn(f"{problem} The package takes the nearest that is.")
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
    sound: SoundRecipe | None,
    streams: bool,
) -> tuple[Samples | None, ir.Pictures | None]:
    """The samples, if there is a source, and what the graph should remember about pictures."""
    pictured = [name for name, shape in shapes.items() if channel_axis(shape) is not None]
    if pictured and all(name in types for name in pictured):
        given, recipe = recipe, integer_inputs.undivided(recipe)
        if given and source is None:
            integer_inputs.check_recipe(recipe, pictured[0], types[pictured[0]])
    if source is None:
        return None, ir.Pictures(**asdict(recipe)) if recipe else None
    samples = load_samples(source, shapes, recipe, sound=sound, sequences=streams)
    integer_inputs.check_samples(samples, types)
    recipe = recipe or samples.recipe
    return samples, ir.Pictures(**asdict(recipe), inputs=samples.pictures) if recipe else None


def _shapes_of(graph: ir.Graph) -> dict[str, tuple[int, ...]]:
    return {port.name: port.shape for port in graph.plain_inputs}


def _sound_of(graph: ir.Graph) -> SoundRecipe | None:
    return SoundRecipe(**vars(graph.sound)) if graph.sound else None


def _with_sound(graph: ir.Graph, options: Options, samples: Samples | None) -> ir.Graph:
    sound = (None if samples is None else samples.sound) or options.sound
    return replace(graph, sound=ir.Sound(**asdict(sound))) if sound else graph


def _recipe_of(graph: ir.Graph) -> PictureRecipe | None:
    if graph.pictures is None:
        return None
    return PictureRecipe(**{k: v for k, v in vars(graph.pictures).items() if k != "inputs"})


def _resume(
    graph: ir.Graph, calibration: SampleSource | None, options: Options
) -> tuple[ir.Graph, Samples | None]:
    shapes, states = _shapes_of(graph), {x.input: x.output for x in graph.source_states}
    given = {name: shape for name, shape in options.input_shapes.items() if name not in states}
    reshaped = _with_shapes(shapes, given) != shapes
    if (
        reshaped
        or options.constants
        or (not options.states.items() <= states.items())
        or (options.outputs and list(options.outputs) != [p.name for p in graph.plain_outputs])
    ):
        raise HptqError(
            "Saved IR has its input shapes and its outputs fixed. To change them, give"
            " --input-shapes, --constant, --state or --outputs with the source model."
        )
    if calibration is None and options.pictures is None:
        return _with_sound(graph, options, None), None
    types, recipe = integer_inputs.kept_types(graph), options.pictures or _recipe_of(graph)
    sound = options.sound or _sound_of(graph)
    samples, pictures = _load(calibration, shapes, types, recipe, sound, graph.streams)
    if options.pictures or (samples is not None and samples.pictures):
        graph = replace(graph, pictures=pictures)
    return _with_sound(graph, options, samples), samples


def _import(
    source: str | os.PathLike[str] | ModelProto, calibration: SampleSource | None, options: Options
) -> tuple[ir.Graph, Samples | None, SourceModel]:
    from ..frontend.quantized.model import TwinnedModel
    from .twins import TwinImport

    fixed = tuple(map(_fixed_input, options.constants.items()))
    outputs = [*options.outputs, *options.states.values()] if options.outputs else None
    try:
        read = read_model(source, outputs, options.input_shapes, fixed)
    except Refusal as refusal:
        raise _completed(refusal, calibration, options) from None
    states, types = {**read.states, **options.states}, read.integer_types
    plain = read.whole if isinstance(read, TwinnedModel) else read
    declared = _with_shapes(read.inputs, options.input_shapes)
    may_cut = not (options.input_shapes or states)
    # The application of a translated file fills the whole batch, unless its samples are items.
    is_whole = calibration is None and isinstance(read, TwinnedModel) and not read.is_onnx
    single = by_item(plain) if may_cut and not is_whole else None

    def framed(model: SourceModel) -> SourceModel:
        if states:
            return Stateful(model, states, options.input_shapes)
        return OneItem(model, single.batch) if single else model

    declared = {name: declared[name] for name in framed(plain).inputs}
    if single:  # The samples tell whether the first axis is a batch: they are items, or all of it.
        declared = {name: (None, *shape[1:]) for name, shape in declared.items()}
    try:
        samples, pictures = _load(
            calibration, declared, types, options.pictures, options.sound, bool(states)
        )
    except HptqError as error:
        model = framed(plain) if states else plain
        advice = model.advice_on_inputs or state_advice(model, declared, calibration)
        raise HptqError(f"{error} {advice}".strip()) from None
    shapes = _settled(declared) if samples is None else samples.shapes
    single = single if all(shape[:1] == (1,) for shape in shapes.values()) else None
    twin = TwinImport(read, shapes, states, samples) if isinstance(read, TwinnedModel) else None
    model = framed(twin.float_model() if twin else read)
    graph = replace(model.to_graph(shapes), fixed_inputs=fixed)
    if may_cut and (batch := fixed_batch(read)):
        graph = graph.with_note(_BATCH.format(batch, _CUT if single else _WHOLE))
    graph = _with_sound(replace(graph, pictures=pictures or graph.pictures), options, samples)
    graph = integer_inputs.with_own_codes(graph, types, samples)
    ir.verify(graph)
    if isinstance(source, str | os.PathLike):
        graph = replace(graph, name=Path(source).stem)
    if samples is not None and (problem := integer_inputs.index_problem(graph, samples)):
        raise HptqError(f"{problem} Check the tokenizer, or the model's vocabulary.")
    steps = _first_steps(graph, types, twin.samples if twin else samples)
    for form in dict.fromkeys([graph, decompose(graph)]):
        if graph.streams:
            check_streaming_import(model, form, steps)
        else:
            check_import(model, steps[0], run_float(form, steps[0]))
    return twin.finished(graph, steps) if twin else graph, samples, framed(read)


def _first_steps(graph: ir.Graph, types: integer_inputs.Types, samples: Samples | None) -> Steps:
    """What the import is checked on: one sample, or enough steps for the states to matter."""
    count = checked_steps(graph) if graph.streams else 1
    if samples is None:
        return [integer_inputs.random_sample(graph, types, seed) for seed in range(count)]
    return leading_runs(samples, count)[0]


def _completed(refusal: Refusal, calibration: SampleSource | None, options: Options) -> Refusal:
    """With the samples' shapes, the importer finds what the wiring alone does not show."""
    if (model := refusal.unsettled) and calibration is not None:
        try:
            model.to_graph(load_samples(calibration, model.inputs, options.pictures).shapes)
        except HptqError as error:
            return error if isinstance(error, Refusal) else refusal
    return refusal


def _fixed_input(entry: tuple[str, object]) -> ir.FixedInput:
    name, value = entry
    try:
        values = np.asarray(value, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not values.size or not np.isfinite(values).all():
        raise HptqError(f"--constant: the value of input {name!r} must be finite numbers.")
    return ir.FixedInput(name=name, values=tuple(values.tolist()))


def source_of(
    graph: ir.Graph,
    source: str | os.PathLike[str] | ModelProto,
    input_shapes: Mapping[str, Sequence[int]] | None,
) -> SourceModel:
    """The model that a graph was compiled from, with the graph's inputs and outputs."""
    states = {x.input: x.output for x in graph.source_states}
    states = states or {start.name: end.name for start, end in graph.states}
    outputs = [*(port.name for port in graph.plain_outputs), *states.values()]
    model = read_model(source, list(dict.fromkeys(outputs)), input_shapes, graph.fixed_inputs)
    if states:
        return Stateful(model, states, {x.input: x.shape for x in graph.source_states})
    batch = fixed_batch(model)
    return OneItem(model, batch) if batch and graph.inputs[0].shape[:1] == (1,) else model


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

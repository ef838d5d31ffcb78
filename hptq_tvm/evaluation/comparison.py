"""Runs the float model beside the integer one, and scores both."""

import inspect
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..calibration import Sqnr
from ..calibration.fidelity import MOST_COLUMNS
from ..calibration.runs import Steps, runs_of
from ..data import (
    ArrayShape,
    Classes,
    ClassMismatch,
    ClassSource,
    Samples,
    find_labels,
    read_classes,
)
from ..errors import HptqError, warn
from ..frontend import SourceModel
from ..ir import Graph
from ..progress import track
from .shortfalls import Pairs, warn_of_shortfalls
from .tasks import Decoder, Metric, choose

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Score:
    """One metric for both models, from 0 to 1."""

    float_model: float
    integer_model: float

    def as_text(self) -> tuple[str, str, str]:
        """Both as percentages, and the change in points."""
        change = 100 * (self.integer_model - self.float_model)
        return f"{self.float_model:.2%}", f"{self.integer_model:.2%}", f"{change:+.2f}"


@dataclass(frozen=True)
class Evaluation:
    """What `hptq eval` found."""

    samples: int
    #: For each output, its variance across samples over the mean squared error, in dB.
    sqnr_db: Mapping[str, float]
    scores: Mapping[str, Score]
    decoder: str | None
    #: Where the labels came from; None if the float model's answers served as labels.
    labels: str | None
    #: What the user should know, such as that these samples clip far more than calibration did.
    warnings: Sequence[str] = ()
    #: The runtime that gave the source model's answers, if that model was quantized already.
    quantized_in: str | None = None

    @property
    def headings(self) -> tuple[str, ...]:
        """For a table of the scores."""
        sides = (">file", ">package") if self.quantized_in else (">float", ">integer")
        return "metric", *sides, ">change"

    @property
    def basis(self) -> str:
        """What the figures were measured on, in words."""
        count = f"{self.samples:,} sample{'s' * (self.samples != 1)}."
        source = "file" if self.quantized_in else "float model"
        count += f" The file ran in {self.quantized_in}." if self.quantized_in else ""
        if not self.scores:
            return f"{count} No metric applies: give --metric or --decoder for one."
        if self.labels is None:
            return f"{count} There are no labels, so the {source}'s answers serve as labels."
        return f"{count} The labels are from {self.labels}."


def compare(
    graph: Graph,
    model: SourceModel,
    samples: Samples,
    run: Callable[[Samples], Arrays],
    labels: Any = None,
    metric_names: Sequence[str] = (),
    decoder_name: str | None = None,
    class_names: ClassSource | None = None,
) -> Evaluation:
    """`run` gives the outputs of the integer `graph`, with a first axis that counts samples."""
    _check_inputs(graph, model)
    runs = runs_of(samples, graph.streams)
    batch, input_shape, output_shapes = _item_shapes(graph)
    metrics, decoder = choose(metric_names, decoder_name, output_shapes, input_shape)
    has_labels = class_names is not None or not (labels is None or labels is False)
    if decoder is None and has_labels:
        raise HptqError(
            f"There are labels, but no decoder is known to read the outputs {output_shapes}. "
            "Give --metric or --decoder, such as binary-logit for a classifier with one output."
        )
    asked = bool(has_labels or metric_names or decoder_name)

    def decode(outputs: Arrays) -> list[np.ndarray]:
        return _answers(decoder, outputs, batch, input_shape) if decoder else []

    count = None
    if decoder and decoder.task == "classification":  # an answer has a score for each class
        count = decode(_checked(model, graph, model.run(samples[0]), 0))[0].size
    classes = read_classes(class_names, count)
    labels = _labels_to_use(labels, samples, classes, metrics)
    truths: dict[str, list[np.ndarray]] = {}
    if labels is not None:
        with _warning_unless(asked, "The labels with the samples are not used."):
            truths = {m.name: _read(m, labels, samples, batch, classes) for m in metrics}

    sqnr_db, *answers = _measure(graph, model, runs, run(samples), decode)
    scores: dict[str, Score | None] = {}
    with _warning_unless(asked, "No metric is given."):
        scores = {m.name: _score(m, answers, truths.get(m.name)) for m in metrics}
    for name in metric_names:
        if scores[name] is None:
            raise HptqError(f"Metric {name!r} has nothing to score in these answers and labels.")
    return Evaluation(
        samples=len(samples) * batch,
        sqnr_db=sqnr_db,
        scores={name: score for name, score in scores.items() if score},
        decoder=decoder.name if decoder else None,
        labels=_describe(labels) if truths else None,
        quantized_in=model.witness if graph.was_quantized else None,
    )


def _measure(
    graph: Graph,
    model: SourceModel,
    runs: Sequence[Steps],
    results: Arrays,
    decode: Callable[[Arrays], list[np.ndarray]],
) -> tuple[dict[str, float], list[np.ndarray], list[np.ndarray]]:
    """Each output's SQNR, the float model's answers, and those in the integer `results`."""
    ports, count = graph.plain_outputs, sum(map(len, runs))
    if graph.streams:
        results = {
            name: np.concatenate([x[: len(run)] for x, run in zip(padded, runs, strict=True)])
            for name, padded in results.items()
        }
    meters = {port.name: Sqnr() for port in ports}
    float_answers, integer_answers = [], []
    pairs: Pairs = {p.name: [] for p in ports if math.prod(p.shape) <= MOST_COLUMNS}
    truths = (outputs for run in runs for outputs in model.run_steps(run))
    for index, outputs in enumerate(track(truths, "Running the float model", count)):
        exact = _checked(model, graph, outputs, index)
        rounded = {p.name: results[p.name][index].reshape(p.shape) for p in ports}
        for name, meter in meters.items():
            meter.add(exact[name], rounded[name])
        for name, kept in pairs.items():
            kept.append((exact[name].ravel(), rounded[name].ravel()))
        float_answers += decode(exact)
        integer_answers += decode(rounded)
    sqnr_db = {name: meter.decibels for name, meter in meters.items()}
    warn_of_shortfalls(graph, sqnr_db, pairs, count)
    return sqnr_db, float_answers, integer_answers


@contextmanager
def _warning_unless(asked: bool, consequence: str) -> Iterator[None]:
    """A guess at the task must not cost the user the SQNR, unless the classes are wrong."""
    try:
        yield
    except HptqError as error:
        if asked or isinstance(error, ClassMismatch):
            raise
        warn(f"{consequence} {error}")


def _check_inputs(graph: Graph, model: SourceModel) -> None:
    shapes = {port.name: port.shape for port in graph.plain_inputs}

    def fits(name: str) -> bool:
        declared, shape = model.inputs[name], shapes[name]
        pairs = zip(declared, shape, strict=False)
        return len(declared) == len(shape) and all(wanted in (None, n) for wanted, n in pairs)

    if shapes.keys() != model.inputs.keys() or not all(map(fits, shapes)):
        raise HptqError(
            f"{model} has the inputs {model.inputs}, and the package has {shapes}. "
            "Give the model that the package was compiled from, and the same --input-shapes."
        )


def _item_shapes(graph: Graph) -> tuple[int, ArrayShape, dict[str, ArrayShape]]:
    """The model's fixed batch, and its first input's and its outputs' shapes for a batch of 1."""
    results = graph.plain_outputs
    ports = (*graph.plain_inputs, *results)
    leading = {port.shape[0] if len(port.shape) > 1 else 1 for port in ports}
    batch = leading.pop() if len(leading) == 1 else 1
    first, *outputs = (
        (1, *port.shape[1:]) if batch > 1 else port.shape for port in (ports[0], *results)
    )
    return batch, first, {port.name: s for port, s in zip(results, outputs, strict=True)}


def _labels_to_use(
    labels: Any, samples: Samples, classes: Classes, metrics: Sequence[Metric]
) -> Any:
    """The labels that were given, or else those kept with the samples; None if there are none."""
    if labels is None and metrics:
        labels = find_labels(samples, classes)
    if labels is False:
        labels = None
    if classes.names and labels is None:
        raise HptqError(
            "--classes numbers the labels, and there are none. "
            "Put each sample in a folder named for its class, or give --labels."
        )
    if classes.names and not any(map(_takes_classes, metrics)):
        warn("The labels of these metrics hold no names, so --classes is unused.")
    return labels


def _takes_classes(metric: Metric) -> bool:
    """A parameter whose default is not None is the plugin's own, as a `partial` may have set."""
    parameter = inspect.signature(metric.read_labels).parameters.get("classes")
    return parameter is not None and parameter.default is None


def _read(
    metric: Metric, labels: Any, samples: Samples, batch: int, classes: Classes
) -> list[np.ndarray]:
    with _blaming(f"Metric {metric.name!r}"):
        keywords = {"classes": classes} if _takes_classes(metric) else {}
        truths = list(metric.read_labels(labels, samples, **keywords))
    if batch == 1:
        return truths
    if any(np.shape(truth)[:1] != (batch,) for truth in truths):
        raise HptqError(
            f"The model takes batches of {batch}. Give a label for each of their items."
        )
    return [item for truth in truths for item in truth]


def _checked(model: SourceModel, graph: Graph, outputs: Arrays, index: int) -> Arrays:
    """The float model's outputs for a sample, in the package's shapes."""
    for port in (ports := graph.plain_outputs):
        values = outputs[port.name]
        if values.size != math.prod(port.shape):
            raise HptqError(
                f"{model}: output {port.name!r} has shape {list(values.shape)}, and the package's "
                f"has {list(port.shape)}. Give the model that the package was compiled from."
            )
        if not np.isfinite(values).all():
            raise HptqError(
                f"{model}: output {port.name!r} holds NaN or infinity for sample {index}. "
                "Remove that sample, or check the preprocessing."
            )
    return {p.name: outputs[p.name].astype(np.float32).reshape(p.shape) for p in ports}


def _answers(
    decoder: Decoder, outputs: Arrays, batch: int, input_shape: ArrayShape
) -> list[np.ndarray]:
    items = [outputs]
    if batch > 1:
        items = [{name: v[i : i + 1] for name, v in outputs.items()} for i in range(batch)]
    shapes = {name: values.shape for name, values in items[0].items()}
    with _blaming(f"Decoder {decoder.name!r}, given the outputs {shapes},"):
        return [np.asarray(decoder.decode(item, input_shape)) for item in items]


def _score(
    metric: Metric, answers: Sequence[Sequence[np.ndarray]], truths: Sequence[np.ndarray] | None
) -> Score | None:
    float_answers, integer_answers = answers
    with _blaming(f"Metric {metric.name!r}"):
        if truths is None:
            truths = [metric.as_label(answer) for answer in float_answers]
        exact, rounded = metric.score(float_answers, truths), metric.score(integer_answers, truths)
        return None if exact is None or rounded is None else Score(float(exact), float(rounded))


@contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    """A plugin written for another model fails in ways of its own."""
    try:
        yield
    except HptqError:
        raise
    except Exception as error:
        raise HptqError(
            f"{culprit} failed with {type(error).__name__}: {error}. "
            "Check that it suits this model and these labels."
        ) from error


def _describe(labels: Any) -> str:
    return os.fspath(labels) if isinstance(labels, str | os.PathLike) else "an array"

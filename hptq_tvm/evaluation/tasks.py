"""Decoders turn a model's outputs into answers, and metrics score answers against labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import plugins
from ..data import ArrayShape, Samples, load_labels
from ..errors import HptqError


@dataclass(frozen=True, kw_only=True)
class Decoder:
    """Reads one kind of model. Its `task` names the form of its answers."""

    name: str
    task: str
    #: Called with one sample's outputs by name, in the model's shapes, and the first input's shape.
    decode: Callable[[Mapping[str, np.ndarray], ArrayShape], np.ndarray]
    #: Tells from the outputs' shapes and the first input's whether to use this decoder unasked.
    suits: Callable[[Mapping[str, ArrayShape], ArrayShape], bool] | None = None
    #: Whether to use it for a metric of its task when no other decoder suits.
    is_default: bool = False


@dataclass(frozen=True, kw_only=True)
class Metric:
    """Scores the answers of every decoder of its `task`."""

    name: str
    task: str
    #: Called with all answers and all labels. Gives 0..1, or None where it has no meaning.
    score: Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], float | None]
    #: Turns an answer of the float model into a label, for when there are none.
    as_label: Callable[[np.ndarray], np.ndarray]
    #: Reads one label a sample from what the user gave. If it has a parameter `classes=None`,
    #: that gets the model's `Classes`.
    read_labels: Callable[[Any, Samples], Sequence[np.ndarray] | np.ndarray] = load_labels


def choose(
    metric_names: Sequence[str],
    decoder_name: str | None,
    outputs: Mapping[str, ArrayShape],
    shape: ArrayShape,
) -> tuple[list[Metric], Decoder | None]:
    """Choose the metrics and decoder that the user left open. There may be none that suit."""
    metrics = [plugins.find("hptq_metrics", name, "metric") for name in dict.fromkeys(metric_names)]
    if decoder_name is not None:
        decoder = plugins.find("hptq_decoders", decoder_name, "decoder")
    else:
        decoder = _infer_decoder(metrics[0] if metrics else None, outputs, shape)
    if decoder is None:
        return [], None
    for metric in metrics:
        if metric.task != decoder.task:
            raise HptqError(
                f"Metric {metric.name!r} scores {metric.task}, but decoder {decoder.name!r} gives "
                f"{decoder.task}. Choose a decoder and metrics of one task."
            )
    return metrics or [m for m in _offered("hptq_metrics") if m.task == decoder.task], decoder


def _offered(hook: str) -> list[Any]:
    return [offer.value for offer in plugins.offers(hook).values()]


def _infer_decoder(
    metric: Metric | None, outputs: Mapping[str, ArrayShape], shape: ArrayShape
) -> Decoder | None:
    decoders = [d for d in _offered("hptq_decoders") if metric is None or d.task == metric.task]
    suiting = [decoder for decoder in decoders if decoder.suits and decoder.suits(outputs, shape)]
    if len(suiting) == 1:
        return suiting[0]
    if metric is None:
        return None
    likely = [decoder for decoder in decoders if decoder.is_default] or decoders
    if len(likely) == 1:
        return likely[0]
    names = ", ".join(decoder.name for decoder in decoders)
    raise HptqError(
        f"Metric {metric.name!r} needs a decoder that reads this model's outputs as {metric.task}. "
        + (f"Give --decoder, one of: {names}." if names else "Add one as a plugin, with -p FILE.")
    )

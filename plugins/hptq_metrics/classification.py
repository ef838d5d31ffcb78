"""Top-1 and top-5. An answer is a score for each class, and a label is a class's number."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from hptq_tvm.errors import HptqError, warn
from hptq_tvm.evaluation import Decoder, Metric

_ENOUGH_TO_JUDGE = 20  # on fewer samples, a sound model may score near chance by bad luck


def top_k(k: int, answers: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> float | None:
    """Equal scores rank in the order of their classes, as they do in firmware's argmax."""
    scores = np.stack(answers)
    count, classes = scores.shape
    if classes <= k:
        return None
    ranked = np.argsort(-scores, axis=1, kind="stable")[:, :k]
    accuracy = float((ranked == _class_numbers(labels, classes)[:, None]).any(axis=1).mean())
    # Chance is 1 / classes. A fifth more allows for luck, as does the floor with many classes.
    if k == 1 and count >= _ENOUGH_TO_JUDGE and accuracy <= max(1.2 / classes, 0.02):
        warn(
            "Top-1 is near chance. If the float model's is too, check the preprocessing, and that "
            "the labels number the classes as the model does: some keep 0 for the background. "
            "--classes gives their order."
        )
    return accuracy


def _class_numbers(labels: Sequence[np.ndarray], classes: int) -> np.ndarray:
    values = np.stack([np.ravel(label) for label in labels])
    if values.shape[1] == classes:  # one-hot
        return values.argmax(axis=1)
    if values.shape[1] != 1:
        raise HptqError(
            f"Each label has {values.shape[1]} values, and the model has {classes} classes. "
            "Give one class number for each sample."
        )
    valid = np.isin(values[:, 0], np.arange(classes))
    if not valid.all():
        index = int(valid.argmin())
        raise HptqError(
            f"The label of sample {index} is {values[index, 0]}, and the model's classes are "
            f"0 to {classes - 1}. Number the labels as the model does."
        )
    return values[:, 0]


def _is_one_vector(outputs: Mapping[str, tuple[int, ...]], _: tuple[int, ...]) -> bool:
    shape, *others = outputs.values()
    return not others and 1 < max(shape, default=1) == math.prod(shape)


def _scores(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    shapes = {name: values.shape for name, values in outputs.items()}
    if not _is_one_vector(shapes, input_shape):
        raise HptqError(
            f"Decoder 'class-scores' reads one output with a score for each class, not {shapes}. "
            "For one value give --decoder binary-logit or binary-probability; else add a plugin."
        )
    (values,) = outputs.values()
    return values.ravel()


def _only_value(outputs: Mapping[str, np.ndarray]) -> float:
    values, *others = outputs.values()
    if others or values.size != 1:
        shapes = {name: values.shape for name, values in outputs.items()}
        raise HptqError(
            f"A binary classifier gives one value, not {shapes}. Give another --decoder."
        )
    return float(values.item())


def _from_logit(outputs: Mapping[str, np.ndarray], _: tuple[int, ...]) -> np.ndarray:
    return np.array([0, _only_value(outputs)])


def _from_probability(outputs: Mapping[str, np.ndarray], _: tuple[int, ...]) -> np.ndarray:
    probability = _only_value(outputs)
    if not -0.01 <= probability <= 1.01:  # 0.01 allows for quantization error
        raise HptqError(
            f"The output {probability:.3g} is no probability. Give --decoder binary-logit."
        )
    return np.array([1 - probability, probability])


def _best_class(scores: np.ndarray) -> np.ndarray:
    return np.asarray(scores.argmax())


DECODERS = [
    Decoder(name="class-scores", task="classification", decode=_scores, suits=_is_one_vector),
    # One value may as well be a regression's, so these two are never chosen unasked.
    Decoder(name="binary-logit", task="classification", decode=_from_logit),
    Decoder(name="binary-probability", task="classification", decode=_from_probability),
]
METRICS = [
    Metric(name=f"top-{k}", task="classification", score=partial(top_k, k), as_label=_best_class)
    for k in (1, 5)
]

"""The percentage of correct keypoints, for one person a picture.

An answer has a row `x, y, score` for each keypoint, in the input's pixels. A label has the same
rows, with a value above 0 in place of the score where the keypoint is labelled.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hptq_tvm.data import Samples, load_labels
from hptq_tvm.errors import HptqError
from hptq_tvm.evaluation import Metric

from .coco import CONFIDENT, AnnotatedPicture, is_coco, read_coco

TOLERANCE = 0.1  # the metric is PCK@0.1, as docs/evaluation.md defines it


def correct_keypoints(answers: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> float | None:
    """A keypoint is correct within `TOLERANCE` times the longer side of the labelled ones' box."""
    correct = []
    for answer, label in zip(answers, labels, strict=True):
        if label.size == 0:
            continue
        if label.shape != (len(answer), 3):
            raise HptqError(
                f"The model gives {len(answer)} keypoints, and a label has shape "
                f"{list(label.shape)}. Give a row `x, y, visible` for each keypoint."
            )
        labelled = label[:, 2] > 0
        if labelled.sum() < 2:  # one point has no size to judge by
            continue
        wanted = label[labelled, :2].astype(np.float64)
        distances = np.linalg.norm(answer[labelled, :2] - wanted, axis=1)
        correct.extend(distances <= TOLERANCE * np.ptp(wanted, axis=0).max())
    return float(np.mean(correct)) if correct else None


def _confident_keypoints(answer: np.ndarray) -> np.ndarray:
    return np.column_stack([answer[:, :2], answer[:, 2] >= CONFIDENT])


def _read_keypoints(source: Any, samples: Samples) -> list[np.ndarray] | np.ndarray:
    if is_coco(source):
        return read_coco(Path(source), samples, _largest_person)
    return load_labels(source, samples)


def _largest_person(picture: AnnotatedPicture) -> np.ndarray:
    people = [person for person in picture.objects if any(person.get("keypoints", ()))]
    if not people:
        return np.empty((0, 3))
    largest = max(people, key=lambda person: person["bbox"][2] * person["bbox"][3])
    keypoints = np.reshape(largest["keypoints"], (-1, 3))
    points = picture.to_input(keypoints[:, :2])
    in_view = ((points >= 0) & (points <= picture.input_size)).all(axis=1)
    return np.column_stack([points, in_view & (keypoints[:, 2] > 0)])


PCK = Metric(
    name="pck",
    task="pose",
    score=correct_keypoints,
    as_label=_confident_keypoints,
    read_labels=_read_keypoints,
)

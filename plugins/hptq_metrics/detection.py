"""COCO's mean average precision, by pycocotools.

An answer has a row `left, top, right, bottom, class, score` for each box, in the input's pixels.
A label has the same rows, with 1 for a crowd or else 0 in place of the score.
"""

import contextlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hptq_tvm.data import Classes, Samples
from hptq_tvm.errors import HptqError
from hptq_tvm.evaluation import Metric

from .coco import CONFIDENT, AnnotatedPicture, is_coco, read_coco


def mean_average_precision(
    answers: Sequence[np.ndarray], labels: Sequence[np.ndarray]
) -> float | None:
    """The mean over classes and over IoU thresholds from 0.5 to 0.95, of 100 boxes a picture."""
    try:
        from pycocotools.cocoeval import COCOeval
    except ImportError:
        raise HptqError("COCO mAP needs pycocotools. Run: pip install pycocotools") from None
    if not any((label[:, 5] == 0).any() for label in labels):
        return None
    with contextlib.redirect_stdout(io.StringIO()):  # pycocotools prints its progress
        evaluation = COCOeval(_dataset(labels, "iscrowd"), _dataset(answers, "score"), "bbox")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return float(evaluation.stats[0])


def _dataset(pictures: Sequence[np.ndarray], last_column: str) -> Any:
    from pycocotools.coco import COCO

    annotations: list[dict[str, Any]] = []
    for image, boxes in enumerate(pictures):
        for left, top, right, bottom, category, last in np.reshape(boxes, (-1, 6)).tolist():
            width, height = right - left, bottom - top
            annotations.append(
                {
                    "id": len(annotations) + 1,  # 0 would mean "not matched"
                    "image_id": image,
                    "category_id": int(category),
                    "bbox": [left, top, width, height],
                    "area": width * height,
                    last_column: last,
                }
            )
    categories = sorted({annotation["category_id"] for annotation in annotations})
    dataset = COCO()
    dataset.dataset = {
        "images": [{"id": image} for image in range(len(pictures))],
        "categories": [{"id": category} for category in categories],
        "annotations": annotations,
    }
    dataset.createIndex()
    return dataset


def _confident_boxes(answer: np.ndarray) -> np.ndarray:
    boxes = np.reshape(answer, (-1, 6))
    label = boxes[boxes[:, 5] >= CONFIDENT]
    label[:, 5] = 0
    return label


def _read_boxes(source: Any, samples: Samples, classes: Classes | None = None) -> list[np.ndarray]:
    if not is_coco(source):
        raise HptqError("mAP needs boxes. Give --labels a COCO annotation file (.json).")
    return read_coco(Path(source), samples, _boxes, classes)


def _boxes(picture: AnnotatedPicture) -> np.ndarray:
    rows = []
    for annotation in picture.objects:
        x, y, width, height = annotation["bbox"]
        corners = picture.to_input(np.array([[x, y], [x + width, y + height]]))
        corners = corners.clip(0, picture.input_size)
        if (corners[1] > corners[0]).all():  # not cropped away
            category = picture.class_of(annotation["category_id"])
            rows.append([*corners.ravel(), category, annotation.get("iscrowd", 0)])
    return np.reshape(rows, (-1, 6))


MAP = Metric(
    name="map",
    task="detection",
    score=mean_average_precision,
    as_label=_confident_boxes,
    read_labels=_read_boxes,
)

"""Mean intersection over union. Answers and labels are maps of class numbers, rows by columns."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hptq_tvm.data import Samples, channel_axis, load_labels, open_picture
from hptq_tvm.errors import HptqError
from hptq_tvm.evaluation import Decoder, Metric

from .viewport import Viewport

UNLABELLED = 255  # as in Pascal VOC and Cityscapes
_PADDING = -1  # A letterbox's padding is not scored. 255 would be white in a mask of two classes.


def mean_iou(answers: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> float | None:
    """Pixels are counted over the whole set. A class in no label and no answer is left out."""
    intersection: Counter[int] = Counter()
    total: Counter[int] = Counter()
    for answer, label in zip(answers, labels, strict=True):
        known = (label >= 0) & (label != UNLABELLED)
        given, wanted = _resize_nearest(answer, label.shape)[known], label[known]
        intersection.update(_pixel_counts(wanted[given == wanted]))
        total.update(_pixel_counts(given))
        total.update(_pixel_counts(wanted))
    ratios = [intersection[number] / (total[number] - intersection[number]) for number in total]
    return float(np.mean(ratios)) if ratios else None


def _pixel_counts(classes: np.ndarray) -> dict[int, int]:
    numbers, counts = np.unique(classes, return_counts=True)
    return dict(zip(numbers.tolist(), counts.tolist(), strict=True))


def _resize_nearest(classes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (
        (2 * np.arange(wanted) + 1) * size // (2 * wanted)
        for size, wanted in zip(classes.shape, shape, strict=True)
    )
    return classes[np.ix_(rows, columns)]


def read_masks(source: Any, samples: Samples) -> np.ndarray:
    """An array of masks, or a folder with a PNG named after each picture."""
    padding = 0  # In an array of the user's, -1 is no padding, and so tells that 255 is no white.
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        viewport, padding = Viewport(samples, Path(source)), _PADDING
        paths = [Path(source) / f"{file.stem}.png" for file in samples.files]
        masks = np.stack([_read_mask(path, viewport) for path in paths])
    else:
        masks = load_labels(source, samples)
    if masks.ndim == 4 and 1 in masks.shape[1:]:
        masks = masks.squeeze(masks.shape.index(1, 1))
    if masks.ndim < 3 or not np.array_equal(masks, masks.round()):
        raise HptqError(
            f"mIoU needs a map of whole class numbers for each sample, and the labels are "
            f"{masks.dtype} of shape {list(masks.shape)}. Give such an array, or a folder of masks."
        )
    is_black_and_white = ((masks == 0) | (masks == UNLABELLED) | (masks == padding)).all()
    return np.minimum(masks, 1).astype(np.int8) if is_black_and_white else masks


def _read_mask(path: Path, viewport: Viewport) -> np.ndarray:
    if not path.is_file():
        raise HptqError(f"{path} is missing. Each picture needs a PNG mask of its own name.")
    mask = open_picture(path)
    values = np.atleast_3d(np.asarray(mask))
    if values.shape[2] >= 3 and (values[..., :3] != values[..., :1]).any():
        raise HptqError(
            f"{path} is in colour. Save class numbers as grey levels or palette indices."
        )
    left, top, right, bottom = viewport.window(mask.size)
    columns, rows = (
        np.floor(start + (np.arange(count) + 0.5) * ((stop - start) / count)).astype(np.intp)
        for start, stop, count in zip((left, top), (right, bottom), viewport.size, strict=True)
    )
    seen = values[..., 0].take(rows, 0, mode="clip").take(columns, 1, mode="clip")
    seen = seen.astype(np.promote_types(seen.dtype, np.int8))
    seen[(rows < 0) | (rows >= mask.height)] = _PADDING
    seen[:, (columns < 0) | (columns >= mask.width)] = _PADDING
    return seen


def _channels_first(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    """The only output as (channel, row, column). Its layout is taken to be the input's."""
    values, *others = outputs.values()
    if others or values.ndim not in (3, 4) or (values.ndim == 4 and len(values) != 1):
        shapes = {name: values.shape for name, values in outputs.items()}
        raise HptqError(
            f"The built-in segmentation decoders read one output with rows and columns, not "
            f"{shapes}. Add a decoder for this model as a plugin."
        )
    values = values.reshape(values.shape[-3:])
    channels_last = channel_axis(input_shape) == -1 and len(values) != 1
    return np.moveaxis(values, -1, 0) if channels_last else values


def _from_scores(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    channels = _channels_first(outputs, input_shape)
    if len(channels) > 1:
        return channels.argmax(axis=0).astype(np.min_scalar_type(len(channels)))
    if channels.min() < -0.01 or channels.max() > 1.01:  # 0.01 allows for quantization error
        raise HptqError(
            "The output has one channel, which is not a probability. "
            "Give --decoder pixel-logit, or pixel-classes."
        )
    return (channels[0] > 0.5).astype(np.uint8)


def _only_channel(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    channels = _channels_first(outputs, input_shape)
    if len(channels) > 1:
        raise HptqError(f"The output has {len(channels)} channels. Give --decoder pixel-scores.")
    return channels[0]


def _from_logit(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    return (_only_channel(outputs, input_shape) > 0).astype(np.uint8)


def _from_classes(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    return _only_channel(outputs, input_shape).round().astype(np.int16)


DECODERS = [
    Decoder(name="pixel-scores", task="segmentation", decode=_from_scores, is_default=True),
    Decoder(name="pixel-logit", task="segmentation", decode=_from_logit),
    Decoder(name="pixel-classes", task="segmentation", decode=_from_classes),
]
MIOU = Metric(
    name="miou", task="segmentation", score=mean_iou, as_label=np.asarray, read_labels=read_masks
)

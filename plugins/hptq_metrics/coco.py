"""COCO annotation files, as labels in the pixels of the model's input."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from hptq_tvm.data import Classes, Samples, open_picture, read_text
from hptq_tvm.errors import HptqError

from .viewport import Viewport

#: From this score on, a box or a keypoint of the float model serves as a label. A lower value
#: would make labels of more of its guesses, and a higher one would leave fewer labels.
CONFIDENT = 0.3


@dataclass(frozen=True)
class AnnotatedPicture:
    """The objects in one picture."""

    objects: Sequence[Mapping[str, Any]]
    #: Gives the model's class for a category id.
    class_of: Callable[[int], int]
    #: The left, top, right and bottom of the part that the model sees.
    window: tuple[float, float, float, float]
    input_size: tuple[int, int]

    def to_input(self, points: np.ndarray) -> np.ndarray:
        """Turn (x, y) in the picture's pixels into (x, y) in the input's."""
        start, end = np.reshape(self.window, (2, 2))
        return (points - start) / (end - start) * self.input_size


def is_coco(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json"


def _numbering(
    categories: Sequence[Mapping[str, Any]], classes: Classes | None, path: Path
) -> Callable[[int], int]:
    """A category is the class of its name, or with no names its place among the sorted ids."""
    by_id = {category["id"]: category for category in categories}
    if classes and classes.names:
        return lambda category: classes.number(by_id[category]["name"], str(path))
    return {category: number for number, category in enumerate(sorted(by_id))}.__getitem__


def read_coco(
    path: Path,
    samples: Samples,
    label: Callable[[AnnotatedPicture], np.ndarray],
    classes: Classes | None = None,
) -> list[np.ndarray]:
    """Find each sample by its file's name, and make its label."""
    viewport = Viewport(samples, path)
    try:
        document = json.loads(read_text(path))
        # A Windows path splits at either kind of slash.
        images = {PureWindowsPath(i["file_name"]).name.casefold(): i for i in document["images"]}
        class_of = _numbering(document["categories"], classes, path)
        objects = defaultdict(list)
        for annotation in document["annotations"]:
            objects[annotation["image_id"]].append(annotation)
        labels = []
        for file in samples.files:
            if (image := images.get(file.name.casefold())) is None:
                raise HptqError(f"{path} does not list {file.name}. Add it, or remove the picture.")
            size = (
                (image["width"], image["height"]) if "width" in image else open_picture(file).size
            )
            window = viewport.window(size)
            picture = AnnotatedPicture(objects[image["id"]], class_of, window, viewport.size)
            labels.append(label(picture))
        return labels
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise HptqError(
            f"{path} is not a COCO annotation file: {fault}. "
            "It needs `images`, `categories` and `annotations`."
        ) from None

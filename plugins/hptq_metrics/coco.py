"""COCO annotation files, as labels in the pixels of the model's input."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from hptq_tvm.data import Samples, open_picture, read_text
from hptq_tvm.errors import HptqError

from .viewport import Viewport


@dataclass(frozen=True)
class AnnotatedPicture:
    """The objects in one picture."""

    objects: Sequence[Mapping[str, Any]]
    #: The model's class for each category id: its place among the sorted ids.
    classes: Mapping[int, int]
    #: Turns the annotations' (x, y) into the input's.
    to_input: Callable[[np.ndarray], np.ndarray]
    input_size: tuple[int, int]


def is_coco(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json"


def read_coco(
    path: Path, samples: Samples, label: Callable[[AnnotatedPicture], np.ndarray]
) -> list[np.ndarray]:
    """Find each sample by its file's name, and make its label."""
    viewport = Viewport(samples, path)
    with _explaining(path):
        document = json.loads(read_text(path))
        # A Windows path splits at either kind of slash.
        images = {PureWindowsPath(i["file_name"]).name.casefold(): i for i in document["images"]}
        category_ids = sorted(category["id"] for category in document["categories"])
        classes = {category: number for number, category in enumerate(category_ids)}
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
            to_input = partial(viewport.to_input, picture=size)
            labels.append(
                label(AnnotatedPicture(objects[image["id"]], classes, to_input, viewport.size))
            )
        return labels


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise HptqError(
            f"{path} is not a COCO annotation file: {fault}. "
            "It needs `images`, `categories` and `annotations`."
        ) from None

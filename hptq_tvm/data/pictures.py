"""Pictures, decoded on demand and turned into a model's input."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from PIL import Image

from ..errors import HptqError
from .bilinear import resize_bilinear
from .picture_files import check_pictures, open_picture, read_picture
from .shapes import ArrayShape, DeclaredShape, InputSpec, check_batches, check_size

ResizeMode = Literal["crop", "letterbox", "stretch"]
RESIZES: tuple[ResizeMode, ...] = get_args(ResizeMode)
CROP_FRACTION = 0.875  # ImageNet's custom: 224 of 256
LETTERBOX_GREY = 114  # YOLOv5, its successors and YOLOX are trained with this padding


@dataclass(frozen=True)
class PictureRecipe:
    """A picture is resized, then becomes `(pixel * scale - mean) / std`, with pixels in 0..255.

    `mean` and `std` hold one value, or one for each channel in the order that the model takes.
    With `antialias` the resize is Pillow's bilinear one, and without it OpenCV's INTER_LINEAR.
    """

    resize: ResizeMode = "stretch"
    scale: float = 1 / 255
    mean: tuple[float, ...] = (0.0, 0.0, 0.0)
    std: tuple[float, ...] = (1.0, 1.0, 1.0)
    bgr: bool = False
    antialias: bool = True

    def __post_init__(self) -> None:
        if self.resize not in RESIZES:
            raise HptqError(f"resize must be one of {list(RESIZES)}, not {self.resize!r}.")
        for name in ("bgr", "antialias"):
            if not isinstance(getattr(self, name), bool):
                raise HptqError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        (scale,) = _numbers("scale", self.scale, counts=(1,))
        object.__setattr__(self, "scale", scale)
        for name in ("mean", "std"):
            values = _numbers(name, getattr(self, name), counts=(1, 3))
            object.__setattr__(self, name, values * (3 // len(values)))
        if min(self.scale, *self.std) <= 0:
            raise HptqError(f"scale and std must be above 0, not {self.scale} and {self.std}.")
        # No value exceeds (255 * scale + |mean|) / std, and 1e30 is far below float32's 3.4e38.
        if 255 * self.scale + max(map(abs, self.mean)) > 1e30 * min(1, *self.std):
            raise HptqError("This scale, mean and std give values too large for float32.")

    def window(
        self, picture: tuple[int, int], model: tuple[int, int]
    ) -> tuple[float, float, float, float]:
        """The left, top, right and bottom of what the model sees. Sizes are (width, height).

        It is in the picture's pixels, and a letterbox's padding lies beyond the picture's edges.
        """
        width, height = picture
        if self.resize == "letterbox":
            left, top, right, bottom = _letterbox(picture, model)
            across, down = width / (right - left), height / (bottom - top)
            return -left * across, -top * down, (model[0] - left) * across, (model[1] - top) * down
        if self.resize == "stretch":
            return 0, 0, width, height
        aspect = model[0] / model[1]
        half_width = min(width, height * aspect) * CROP_FRACTION / 2
        half_height = min(height, width / aspect) * CROP_FRACTION / 2
        x, y = width / 2, height / 2
        return x - half_width, y - half_height, x + half_width, y + half_height

    def normalize(self, pixels: np.ndarray) -> np.ndarray:
        """Turn grey or RGB pixels, channels last, into the model's values."""
        channels = pixels.shape[-1]
        values = np.asarray(pixels[..., ::-1] if self.bgr else pixels, np.float32) * self.scale
        return ((values - self.mean[:channels]) / self.std[:channels]).astype(np.float32)


def _letterbox(picture: tuple[int, int], model: tuple[int, int]) -> tuple[int, int, int, int]:
    """Where the whole picture lies in the input. As in YOLO, an odd pixel pads right or below."""
    ratio = min(model[0] / picture[0], model[1] / picture[1])
    width, height = (max(round(side * ratio), 1) for side in picture)
    left, top = (model[0] - width) // 2, (model[1] - height) // 2
    return left, top, left + width, top + height


def _resized(picture: Image.Image, size: tuple[int, int], recipe: PictureRecipe) -> np.ndarray:
    """The model's view of a picture, as uint8 rows, columns and channels."""
    if recipe.resize == "letterbox":
        left, top, right, bottom = _letterbox(picture.size, size)
        inner = _resized(picture, (right - left, bottom - top), replace(recipe, resize="stretch"))
        padding = (top, size[1] - bottom), (left, size[0] - right), (0, 0)
        return np.pad(inner, padding, constant_values=LETTERBOX_GREY)
    window = recipe.window(picture.size, size)
    if recipe.antialias:
        return np.atleast_3d(np.asarray(picture.resize(size, Image.Resampling.BILINEAR, window)))
    return resize_bilinear(np.atleast_3d(np.asarray(picture)), size, window)


def _numbers(name: str, given: Any, counts: tuple[int, ...]) -> tuple[float, ...]:
    try:
        values = tuple(float(value) for value in np.ravel(given))
    except (TypeError, ValueError, OverflowError):
        values = ()
    if len(values) not in counts or not all(map(math.isfinite, values)):
        wanted = "one or three finite numbers" if 3 in counts else "a finite number"
        raise HptqError(f"{name} must be {wanted}, not {given!r}.")
    return values


def channel_axis(shape: DeclaredShape) -> int | None:
    """Where an input of this shape keeps a picture's channels: -3, -1, or None if it cannot."""
    if len(shape) not in (3, 4):
        return None
    for channels in (3, 1):
        for axis in (-3, -1):
            if shape[axis] == channels:
                return axis
    return -3 if len(shape) == 3 and shape[0] is None else None  # a batch of grey pictures


class PictureColumn:
    """The samples of one input, each decoded when it is asked for."""

    def __init__(
        self, files: Sequence[Path], spec: InputSpec, recipe: PictureRecipe, where: str
    ) -> None:
        axis = channel_axis(spec.shape)
        if axis is None:
            raise HptqError(
                f"{where} holds pictures, but {spec} has no axis of 1 or 3 channels beside a "
                "height and a width. Give the samples as arrays, or give --input-shapes."
            )
        self.files, self.recipe = files, recipe
        self._channels_first = axis == -3
        self._channels = spec.shape[axis] or 1
        if self._channels == 1 and len(set(zip(recipe.mean, recipe.std, strict=True))) > 1:
            raise HptqError(f"The {spec} is grey. Give one mean and one std, not three.")
        height, width = spec.shape[-2:] if self._channels_first else spec.shape[-3:-1]
        check_pictures(files, where)
        self._size = _infer_size(files, width, height, spec)
        self._batch = (spec.shape[0] or 1) if len(spec.shape) == 4 else 1
        width, height = self._size
        channels = self._channels
        item = (channels, height, width) if self._channels_first else (height, width, channels)
        self.shape: ArrayShape = (self._batch, *item)[-len(spec.shape) :]
        check_size(self.shape, where)
        check_batches(len(files), self._batch, spec.name, where)

    def __len__(self) -> int:
        return len(self.files) // self._batch

    @property
    def lengths(self) -> list[int]:
        """The steps of each sequence, for a model with state: a folder's pictures are one."""
        folders = (self.files[index * self._batch].parent for index in range(len(self)))
        return [len(list(frames)) for _, frames in itertools.groupby(folders)]

    def read(self, index: int) -> np.ndarray:
        files = self.files[index * self._batch : (index + 1) * self._batch]
        values = np.stack([self._prepare(file) for file in files])
        if self._channels_first:
            values = values.transpose(0, 3, 1, 2)
        return np.ascontiguousarray(values).reshape(self.shape)

    def _prepare(self, file: Path) -> np.ndarray:
        picture = read_picture(file).convert("RGB" if self._channels == 3 else "L")
        return self.recipe.normalize(_resized(picture, self._size, self.recipe))


def _infer_size(
    files: Sequence[Path], width: int | None, height: int | None, spec: InputSpec
) -> tuple[int, int]:
    """Find the input's width and height."""
    if width and height:
        return width, height
    first_of_size: dict[tuple[int, int], Path] = {}
    for file in files:
        own_width, own_height = open_picture(file).size
        first_of_size.setdefault((width or own_width, height or own_height), file)
        if len(first_of_size) > 1:
            raise HptqError(
                f"{' and '.join(map(str, first_of_size.values()))} differ in size, and {spec} "
                "leaves the size open. Choose one with --input-shapes."
            )
    return next(iter(first_of_size))

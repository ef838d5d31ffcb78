"""Pictures, decoded on demand and turned into a model's input."""

import math
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ..errors import HptqError
from .shapes import ArrayShape, DeclaredShape, InputSpec, check_batches, check_size

MAX_PIXELS = 2**27  # the largest power of two below Pillow's own limit of 179 million
CROP_FRACTION = 0.875  # ImageNet's custom: 224 of 256
SUFFIXES = frozenset(
    {".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
)
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "GIF", "TIFF", "PPM")


@dataclass(frozen=True)
class PictureRecipe:
    """A picture is resized, then becomes `(pixel * scale - mean) / std`, with pixels in 0..255.

    `mean` and `std` hold one value, or one for each channel in the order that the model takes.
    """

    resize: Literal["crop", "stretch"] = "stretch"
    scale: float = 1 / 255
    mean: tuple[float, ...] = (0.0, 0.0, 0.0)
    std: tuple[float, ...] = (1.0, 1.0, 1.0)
    bgr: bool = False

    def __post_init__(self) -> None:
        if self.resize not in ("crop", "stretch"):
            raise HptqError(f"resize must be 'crop' or 'stretch', not {self.resize!r}.")
        if not isinstance(self.bgr, bool):
            raise HptqError(f"bgr must be true or false, not {self.bgr!r}.")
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
        """The left, top, right and bottom of what the model sees. Sizes are (width, height)."""
        width, height = picture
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

    def read(self, index: int) -> np.ndarray:
        files = self.files[index * self._batch : (index + 1) * self._batch]
        values = np.stack([self._prepare(file) for file in files])
        if self._channels_first:
            values = values.transpose(0, 3, 1, 2)
        return np.ascontiguousarray(values).reshape(self.shape)

    def _prepare(self, file: Path) -> np.ndarray:
        picture = _eight_bits(open_picture(file), file)
        picture = picture.convert("RGB" if self._channels == 3 else "L")
        window = self.recipe.window(picture.size, self._size)
        resized = picture.resize(self._size, Image.Resampling.BILINEAR, window)
        return self.recipe.normalize(np.atleast_3d(np.asarray(resized)))


def open_picture(path: Path) -> Image.Image:
    """Decode a picture, turned upright as its EXIF data asks."""
    with _opened(path) as picture:
        picture.load()
        return ImageOps.exif_transpose(picture)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} is past the limit of {MAX_PIXELS:,} pixels. Scale it down."
    try:
        # Pillow warns of large pictures, which have a limit here, and of metadata that is not used.
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise HptqError(too_large)
            yield image
    except Image.DecompressionBombError:
        raise HptqError(too_large) from None
    except UnidentifiedImageError:
        raise HptqError(
            f"{path} is damaged, or is not a JPEG, PNG, BMP, WebP, GIF, TIFF or PPM picture. "
            "Remove it or save it again."
        ) from None
    except (OSError, SyntaxError, ValueError, EOFError, TypeError, struct.error) as error:
        raise HptqError(f"{path} cannot be read ({error}). Remove it or save it again.") from None


def _infer_size(
    files: Sequence[Path], width: int | None, height: int | None, spec: InputSpec
) -> tuple[int, int]:
    """Find the input's width and height. Every file is verified, so that damage shows early."""
    first_of_size: dict[tuple[int, int], Path] = {}
    for file in files:
        with _opened(file) as picture:
            picture.verify()
        if width and height:
            continue
        own_width, own_height = open_picture(file).size
        first_of_size.setdefault((width or own_width, height or own_height), file)
        if len(first_of_size) > 1:
            raise HptqError(
                f"{' and '.join(map(str, first_of_size.values()))} differ in size, and {spec} "
                "leaves the size open. Choose one with --input-shapes."
            )
    return (width, height) if width and height else next(iter(first_of_size))


def _eight_bits(picture: Image.Image, file: Path) -> Image.Image:
    """Scale 16-bit pixels to 8 bits. Pillow's own conversion would clip them at 255."""
    if picture.mode == "P":
        return picture.convert("RGBA")
    if not picture.mode.startswith(("I", "F", "LAB")):
        return picture
    pixels = np.asarray(picture)
    if not picture.mode.startswith("I") or pixels.min() < 0 or pixels.max() > 0xFFFF:
        raise HptqError(
            f"{file} has pixels of mode {picture.mode}, whose range is not known. "
            "Save it as an 8-bit or 16-bit picture, or give arrays."
        )
    return Image.fromarray(np.round(pixels / 257).astype(np.uint8))  # 65535 / 255 = 257

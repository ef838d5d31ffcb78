"""Decodes picture files as their formats define them, also where Pillow alone would not."""

import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError
from PIL import TiffImagePlugin as Tiff

from ..errors import HptqError, warn

MAX_PIXELS = 2**27  # the largest power of two below Pillow's own limit of 179 million
SUFFIXES = frozenset(
    {".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
)
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "GIF", "TIFF", "PPM")
_DAMAGE = (OSError, SyntaxError, ValueError, EOFError, TypeError, struct.error)
_SAVE_PLAINLY = "Save it with unsigned samples of 8 or 16 bits, or give arrays."

#: What makes a picture upright, for each value of EXIF's Orientation.
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# These are values of TIFF's PhotometricInterpretation, PlanarConfiguration and SampleFormat.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _YCBCR = 0, 1, 6
_SEPARATE_PLANES = 2
_SAMPLE_KINDS = {1: "unsigned", 2: "signed", 3: "floating-point"}

#: Grey TIFFs that Pillow can unpack but does not list. Like its own 16 bits, none is inverted.
_MORE_TIFF_MODES: dict[Any, tuple[str, str]] = {
    (order, photometric, (1,), 1, (bits,), ()): modes
    for order, photometric, bits, modes in (
        (Tiff.II, _WHITE_IS_ZERO, 12, ("I;16", "I;12")),
        (Tiff.MM, _WHITE_IS_ZERO, 12, ("I;16", "I;12")),
        (Tiff.MM, _BLACK_IS_ZERO, 12, ("I;16", "I;12")),
        (Tiff.MM, _WHITE_IS_ZERO, 16, ("I;16B", "I;16B")),
    )
}


def open_picture(path: Path) -> Image.Image:
    """Decode a picture, turned upright as its EXIF data asks."""
    with _opened(path) as picture:
        return _upright(picture)


def read_picture(path: Path) -> Image.Image:
    """Decode a picture, upright and with 8 bits a sample, in which 0 is black and 255 is white."""
    with _opened(path) as picture:
        tags = _tiff_tags(picture)
        _check_range(picture, path)
        upright = _upright(picture)
        if upright.mode.startswith("I"):
            return _eight_bits(np.asarray(upright), tags)
        # Pillow has no direct way from a palette's transparency, or premultiplied grey, to RGB.
        return upright.convert({"P": "RGBA", "La": "LA"}.get(upright.mode, upright.mode))


def check_pictures(files: Sequence[Path], where: str) -> None:
    """Refuse broken files and samples of an unknown range early, and warn of an unused range."""
    deep = []
    for file in files:
        with _opened(file) as picture:
            _check_range(picture, file)
            if picture.mode.startswith("I") and _deep_bits(_tiff_tags(picture)) == 16:
                deep.append(file)
            picture.verify()
    # Cameras often store 12 bits or fewer unscaled. One bright picture ends the search.
    if deep and all(np.asarray(open_picture(file)).max() < 2**12 for file in deep):
        warn(
            f"{where}: the 16-bit pictures use only their lowest 12 bits. If those are meant as "
            "the whole range, scale them to 16 bits, or give arrays."
        )


def _upright(picture: Image.Image) -> Image.Image:
    """Pillow's `exif_transpose` writes all tags anew, and fails on any that is mistyped."""
    picture.load()  # This already turns a TIFF, and takes its tag away.
    try:
        orientation = picture.getexif().get(ExifTags.Base.Orientation, 1)
    except _DAMAGE:  # Viewers, too, show a picture with unreadable EXIF data as it is stored.
        orientation = 1
    turn = _UPRIGHT.get(orientation)
    return picture.copy() if turn is None else picture.transpose(turn)


def _eight_bits(samples: np.ndarray, tags: Mapping[int, Any]) -> Image.Image:
    """Scale deep grey to 8 bits. Pillow's own conversion would clip it at 255."""
    levels = np.round(samples * (255 / (2 ** _deep_bits(tags) - 1))).astype(np.uint8)
    is_negative = tags.get(Tiff.PHOTOMETRIC_INTERPRETATION) == _WHITE_IS_ZERO
    return Image.fromarray(255 - levels if is_negative else levels)


def _deep_bits(tags: Mapping[int, Any]) -> int:
    return _first(tags, Tiff.BITSPERSAMPLE, 16)  # Pillow stretches a PGM's maxval to 16 bits.


def _check_range(picture: Image.Image, path: Path) -> None:
    """Such samples may be meant as 0..1, 0..255 or anything else, and no tag tells which."""
    tags = _tiff_tags(picture)
    if _first(tags, Tiff.SAMPLEFORMAT, 1) != 1 or _first(tags, Tiff.BITSPERSAMPLE, 1) > 16:
        kind = _describe_samples(tags)
    elif picture.mode in ("F", "LAB"):
        kind = {"F": "floating-point", "LAB": "CIELAB"}[picture.mode]
    else:
        return
    raise HptqError(f"{path} has {kind} samples, whose range is not known. {_SAVE_PLAINLY}")


def _tiff_tags(picture: Image.Image) -> Mapping[int, Any]:
    return picture.tag_v2 if isinstance(picture, Tiff.TiffImageFile) else {}


def _first(tags: Mapping[int, Any], tag: int, default: int) -> int:
    return int(next(iter(np.ravel(tags.get(tag, ()))), default))


def _describe_samples(tags: Mapping[int, Any]) -> str:
    kind = _SAMPLE_KINDS.get(_first(tags, Tiff.SAMPLEFORMAT, 1), "untyped")
    return f"{_first(tags, Tiff.BITSPERSAMPLE, 1)}-bit {kind}"


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} is past the limit of {MAX_PIXELS:,} pixels. Scale it down."
    try:
        # Pillow warns of large pictures, which have a limit here, and of metadata that is not used.
        # Given a name and not a file, it maps a turned TIFF into memory with its sides swapped.
        with warnings.catch_warnings(), Path(path).open("rb") as file:
            warnings.filterwarnings("ignore", module="PIL")
            with _identify(file, path) as picture:
                if picture.width * picture.height > MAX_PIXELS:
                    raise HptqError(too_large)
                yield picture
    except Image.DecompressionBombError:
        raise HptqError(too_large) from None
    except _DAMAGE as error:
        raise HptqError(f"{path} cannot be read ({error}). Remove it or save it again.") from None


def _identify(file: BinaryIO, path: Path) -> Image.Image:
    tags = _read_tiff_tags(file)
    # Pillow's own decoder takes each plane for plain bytes, and YCbCr for not subsampled.
    needs_libtiff = (
        tags.get(Tiff.PLANAR_CONFIGURATION) == _SEPARATE_PLANES
        or tags.get(Tiff.PHOTOMETRIC_INTERPRETATION) == _YCBCR
    )
    before = Tiff.OPEN_INFO, Tiff.READ_LIBTIFF
    if tags:
        Tiff.OPEN_INFO, Tiff.READ_LIBTIFF = _MORE_TIFF_MODES | Tiff.OPEN_INFO, needs_libtiff
    try:
        return Image.open(file, formats=_FORMATS)
    except UnidentifiedImageError:
        if tags.keys() & {Tiff.STRIPOFFSETS, Tiff.TILEOFFSETS}:
            raise HptqError(
                f"{path} is a TIFF of {_describe_samples(tags)} samples, "
                f"{tags.get(Tiff.SAMPLESPERPIXEL, 1)} a pixel, which cannot be read. "
                + _SAVE_PLAINLY
            ) from None
        raise HptqError(
            f"{path} is damaged, or is not a JPEG, PNG, BMP, WebP, GIF, TIFF or PPM picture. "
            "Remove it or save it again."
        ) from None
    finally:  # The caller's own use of Pillow stays as it was.
        Tiff.OPEN_INFO, Tiff.READ_LIBTIFF = before


def _read_tiff_tags(file: BinaryIO) -> Mapping[int, Any]:
    """The tags of a TIFF's first page; none for another format."""
    header = file.read(8)
    if not header.startswith(tuple(Tiff.PREFIXES)):
        return {}
    is_big_tiff = header[2:3] == b"+"
    tags = Tiff.ImageFileDirectory_v2(header + file.read(8 * is_big_tiff))
    file.seek(tags.next)
    tags.load(file)
    return tags

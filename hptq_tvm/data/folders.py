"""Which files of a folder are samples."""

from collections.abc import Iterator
from pathlib import Path

from ..errors import HptqError, warn
from .picture_files import SUFFIXES as PICTURE_SUFFIXES

ARRAY_SUFFIXES = frozenset({".npy", ".npz"})
RAW_SUFFIXES = frozenset({".bin", ".raw"})
LABEL_NAMES = ("labels", "label", "y", "targets", "target")
_SAMPLE_SUFFIXES = PICTURE_SUFFIXES | ARRAY_SUFFIXES | RAW_SUFFIXES
_COMPANION_SUFFIXES = frozenset(
    {"", ".csv", ".db", ".ini", ".json", ".md", ".toml", ".tsv", ".txt", ".xml", ".yaml"}
)
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def sample_files(folder: Path) -> list[Path]:
    """The samples in `folder` and below, in the order of their paths."""
    files = [file for file in _walk(folder, ()) if not _is_labels(file, folder)]
    samples = [file for file in files if file.suffix.lower() in _SAMPLE_SUFFIXES]
    known = _SAMPLE_SUFFIXES | _COMPANION_SUFFIXES
    others = [file for file in files if file.suffix.lower() not in known]
    kinds = "Samples are JPEG, PNG, BMP, WebP, GIF, TIFF or PPM pictures, .npy, .npz or .bin files."
    if not samples:
        raise HptqError(f"{folder} holds no samples. {kinds}")
    if others:
        warn(f"{folder}: left out {len(others)} of its files, such as {others[0].name}. {kinds}")
    return samples


def entries(folder: Path) -> list[Path]:
    """What `folder` holds, sorted, without what operating systems leave there."""
    try:
        found = sorted(folder.iterdir())
    except OSError as error:
        raise HptqError(f"{folder} cannot be read: {error.strerror}.") from None
    return [e for e in found if not e.name.startswith(".") and e.name not in _SYSTEM_FOLDERS]


def _is_labels(file: Path, folder: Path) -> bool:
    is_array = file.suffix.lower() in ARRAY_SUFFIXES
    return is_array and file.parent == folder and file.stem.lower() in LABEL_NAMES


def _walk(folder: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    real = folder.resolve()
    if real in ancestors:  # a link back up the tree
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from _walk(entry, (*ancestors, real))
        else:
            yield entry

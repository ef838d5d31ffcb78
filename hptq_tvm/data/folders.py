"""Which files of a folder are samples."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import HptqError, warn
from .picture_files import SUFFIXES as PICTURE_SUFFIXES
from .sound_files import OTHER_SUFFIXES as OTHER_SOUND_SUFFIXES
from .sound_files import SUFFIXES as SOUND_SUFFIXES

ARRAY_SUFFIXES = frozenset({".npy", ".npz"})
RAW_SUFFIXES = frozenset({".bin", ".raw"})
TABLE_SUFFIXES = frozenset({".csv", ".tab", ".tsv"})
TEXT_SUFFIXES = frozenset({".txt"})
LABEL_NAMES = ("labels", "label", "y", "targets", "target")
_SAMPLE_SUFFIXES = PICTURE_SUFFIXES | ARRAY_SUFFIXES | RAW_SUFFIXES
_COMPANION_SUFFIXES = frozenset(
    {"", ".csv", ".db", ".ini", ".json", ".md", ".toml", ".tsv", ".txt", ".xml", ".yaml"}
)
_COMPANION_NAMES = ("classes", "label", "labels", "licence", "license", "readme")
_WORKBOOK_SUFFIXES = frozenset({".ods", ".xls", ".xlsx"})
_KINDS = (
    "Samples are JPEG, PNG, BMP, WebP, GIF, TIFF or PPM pictures, .npy, .npz or .bin files, "
    "CSV or TSV tables, or WAV or FLAC sound, all of one kind."
)
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def sample_files(folder: Path) -> list[Path]:
    """The samples in `folder` and below, in the order of their paths.

    Tables are samples only where nothing else is, since beside other samples they describe those.
    """
    files = [file for file in _walk(folder, ()) if not _is_labels(file, folder)]
    texts = [file for file in files if file.stem.lower() not in _COMPANION_NAMES]
    tables = _with_suffix(texts, TABLE_SUFFIXES)
    samples = max(
        _with_suffix(files, _SAMPLE_SUFFIXES), _with_suffix(files, SOUND_SUFFIXES), key=len
    )
    samples = samples or tables or _with_suffix(texts, TEXT_SUFFIXES)
    if not samples:
        raise HptqError(f"{folder} holds no samples. {_KINDS}")
    taken = set(samples)
    others = [f for f in files if f not in taken and f.suffix.lower() not in _COMPANION_SUFFIXES]
    if len(tables) > len(samples):  # so many are no mere companions
        others += tables
    if others:
        warn(f"{folder}: left out {len(others)} of its files, such as {others[0].name}. {_KINDS}")
    return samples


def kind_of(file: Path) -> str:
    """What a file of samples holds, going by its name."""
    suffix = file.suffix.lower()
    if suffix in OTHER_SOUND_SUFFIXES:
        raise HptqError(f"{file} is sound in a format that is not read. Save it as WAV or FLAC.")
    if suffix in _WORKBOOK_SUFFIXES:
        raise HptqError(f"{file} is a workbook. Save its sheet of samples as CSV.")
    if suffix in TABLE_SUFFIXES | TEXT_SUFFIXES:
        return "tables"
    if suffix in SOUND_SUFFIXES:
        return "sound"
    return "pictures" if suffix in PICTURE_SUFFIXES else "arrays"


def _with_suffix(files: Sequence[Path], suffixes: frozenset[str]) -> list[Path]:
    return [file for file in files if file.suffix.lower() in suffixes]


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

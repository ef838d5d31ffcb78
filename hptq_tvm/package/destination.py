"""Replaces a package in one step, and keeps whatever its user has added or changed."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import psutil

from ..errors import HptqError, warn
from . import manifest

_STAGING = ".hptq-staging-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's <fcntl.h> and <linux/fs.h>


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a place where a package would replace something else, or cannot be written."""
    try:
        folder = Path(path).resolve()
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        if not nearest.is_dir():
            raise HptqError(
                f"{path}: {nearest} is a file, and a package is a folder. Name another."
            )
        if nearest == folder and _contents(folder) and not manifest.is_package(folder):
            raise HptqError(
                f"{path}: this folder is not empty and is not a package, so it is left alone."
                " Name a new or an empty folder."
            )
    except (OSError, RuntimeError) as error:  # a loop of links raises RuntimeError
        raise _unwritable(path, getattr(error, "strerror", error)) from error
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise _unwritable(path, f"no permission to write in {nearest}")


def _unwritable(path: str | os.PathLike[str], reason: object) -> HptqError:
    return HptqError(
        f"{path}: cannot write the package: {reason}. Put that right, or name another folder."
    )


def _contents(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith(_STAGING))


@contextmanager
def staging(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty folder, which becomes the destination if the block ends without an error."""
    check_destination(path)
    destination = Path(path).resolve()
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        movable = _is_movable(destination)
        home = destination.parent if movable else destination
        _remove_abandoned(home)
        with tempfile.TemporaryDirectory(
            prefix=f"{_STAGING}{os.getpid()}-", dir=home, ignore_cleanup_errors=True
        ) as temporary:
            fresh = Path(temporary) / "package"
            fresh.mkdir()
            yield fresh
            _flush(fresh)
            check_destination(path)
            _publish(fresh, destination, movable)
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from error


def _is_movable(folder: Path) -> bool:
    """Whether a folder can be swapped. A shell that is inside would be left in a deleted one."""
    if not folder.exists():
        return True
    in_use = Path.cwd().is_relative_to(folder) or os.path.ismount(folder)
    return not in_use and os.access(folder.parent, os.W_OK)


def _remove_abandoned(home: Path) -> None:
    """Remove the staging folders that killed processes have left behind."""
    for folder in home.glob(f"{_STAGING}*-*"):
        process = folder.name.removeprefix(_STAGING).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process[:9])):
            shutil.rmtree(folder, ignore_errors=True)


def _flush(folder: Path) -> None:
    """Force the files to disk, since some file systems report a full disk only then."""
    for name in manifest.files_in(folder):
        with (folder / name).open("rb+") as file:
            os.fsync(file.fileno())


def _publish(fresh: Path, destination: Path, movable: bool) -> None:
    if not destination.exists():
        fresh.rename(destination)
        return
    generated = sorted(manifest.files_in(fresh), key=lambda name: name == manifest.FILE)
    kept, stale = _sorted_out(destination, fresh, generated)
    if not (movable and _swap(fresh, destination, kept)):
        _replace_each(fresh, generated, destination, kept, stale)
    for old, new in kept.items():
        if new != old:
            warn(f"{destination / old} differs from what hptq wrote, so it is kept as {new}.")


def _sorted_out(
    destination: Path, fresh: Path, generated: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """Part the old package into what is the user's, with its new path, and what hptq wrote."""
    try:
        hashes = dict(manifest.read(destination)["files"])
    except (HptqError, KeyError, TypeError, ValueError):
        hashes = {}
    ours = {str(up) for name in (*hashes, *generated) for up in PurePosixPath(name).parents}
    kept, stale = {}, []
    for name in _entries(destination, "", ours):
        path, new = destination / name, name
        known = [hashes.get(name), name in generated and manifest.file_hash(fresh / name)]
        if name == manifest.FILE or (
            any(known) and path.is_file() and manifest.file_hash(path) in known
        ):
            stale.append(name)
            continue
        while (fresh / new).exists() or (new != name and os.path.lexists(destination / new)):
            new += ".kept"
        kept[name] = new
    return kept, stale


def _entries(root: Path, prefix: str, ours: Collection[str]) -> Iterator[str]:
    """The paths in a package. A folder counts as one, unless hptq writes in it."""
    for path in _contents(root / prefix):
        name = prefix + path.name
        if name in ours and path.is_dir() and not path.is_symlink():
            yield from _entries(root, f"{name}/", ours)
        else:
            yield name


def _swap(fresh: Path, destination: Path, kept: Mapping[str, str]) -> bool:
    """Link the user's files into the new folder, and exchange the two. False if that cannot be."""
    exchange = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if exchange is None:
        return False
    try:
        for old, new in kept.items():
            path = destination / old
            (fresh / new).parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, fresh / new, symlinks=True, copy_function=os.link)
            else:
                os.link(path, fresh / new, follow_symlinks=False)
        shutil.copymode(destination, fresh)
    except OSError:
        return False
    return exchange(_AT_FDCWD, bytes(fresh), _AT_FDCWD, bytes(destination), _RENAME_EXCHANGE) == 0


def _replace_each(
    fresh: Path, generated: list[str], destination: Path, kept: Mapping[str, str], stale: list[str]
) -> None:
    """Rename the new files into place one by one. The manifest is the last of `generated`."""
    for old, new in kept.items():
        if new != old:
            (destination / old).rename(destination / new)
    for name in generated:
        (destination / name).parent.mkdir(parents=True, exist_ok=True)
        (fresh / name).replace(destination / name)
    for name in (name for name in stale if name not in generated):
        with suppress(OSError):  # which ends at the first folder that is not empty
            (destination / name).unlink()
            for folder in PurePosixPath(name).parents[:-1]:
                (destination / folder).rmdir()

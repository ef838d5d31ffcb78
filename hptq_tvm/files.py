"""Writes a file so that a failure leaves the previous one whole. Private."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .errors import HptqError


@contextmanager
def replacing(destination: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write, and move that file to `destination` if all goes well."""
    path = Path(destination)
    try:
        if path.is_dir():
            raise HptqError(f"{destination} is a folder. Give the name of a file to write.")
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            yield path
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".hptq-{os.getpid()}-{id(path)}.tmp")
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise HptqError(f"{destination}: cannot write it: {error.strerror or error}.") from error


def write_arrays(
    path: str | os.PathLike[str] | BinaryIO,
    arrays: Mapping[str, np.ndarray],
    texts: Mapping[str, str],
) -> None:
    """As `np.savez`, but for any names, and with a fixed date. The texts come first."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in texts.items():
            archive.writestr(_member(name), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, np.asarray(array, order="C"), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.create_system = 3  # Unix, wherever it is written, so that all systems give one file
    return member

"""Arrays in memory and in .npy, .npz and raw files, each read as a stream of small blocks."""

import math
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from PIL import Image

from ..errors import HptqError
from .shapes import ArrayShape, InputSpec

BLOCK_ELEMENTS = 2**18  # 1 MiB of float32: larger blocks take fewer calls and more memory

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_READ_ERRORS = (
    EOFError, OSError, RuntimeError, SyntaxError, TypeError, ValueError, tokenize.TokenError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


@dataclass(frozen=True)
class LazyArray:
    """An array whose values are not read until `blocks` yields them, flat and in C order."""

    where: str
    shape: ArrayShape
    dtype: np.dtype
    blocks: Callable[[], Iterator[np.ndarray]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def require_numbers(self) -> None:
        if self.dtype.hasobject:
            raise HptqError(
                f"{self.where} holds Python objects. Files store those with pickle, which can run "
                "code, so they are refused. Save plain arrays of numbers, all of one shape."
            )
        if not self.is_numeric:
            raise HptqError(f"{self.where} holds {self.dtype} values. Give real numbers.")


def from_memory(value: Any, where: str) -> LazyArray:
    """Wrap an array, a tensor of PyTorch or TensorFlow, or nested lists."""
    if isinstance(value, Image.Image):
        raise HptqError(f"{where} is a Pillow image. Give the pictures' paths, or arrays.")
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        if "bfloat16" in str(getattr(value, "dtype", "")):  # numpy has no such type
            value = value.float()
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise HptqError(f"{where} is not an array of one shape: {error}") from None
    return LazyArray(where, array.shape, array.dtype, partial(_memory_blocks, array))


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, LazyArray]]:
    """The arrays of an .npz by key, or the one of an .npy under the key ""."""
    with _reading(str(path)), path.open("rb") as file:
        magic = file.read(len(npy_format.MAGIC_PREFIX))
    if magic == npy_format.MAGIC_PREFIX:
        yield {"": _from_npy(lambda: path.open("rb"), str(path))}
        return
    if not magic.startswith(b"PK"):
        raise HptqError(f"{path} {_why_not_numpy(magic)}")
    with _reading(str(path)):
        archive = zipfile.ZipFile(path)
    with archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise HptqError(
                f"{path} holds no arrays of samples. Unpack a zip of pictures; "
                "save PyTorch tensors with np.savez(file, name=tensor.numpy())."
            )
        yield {
            name[:-4]: _from_npy(partial(archive.open, name), f"{path}, array {name[:-4]!r}")
            for name in members
        }


def from_raw(path: Path, spec: InputSpec) -> LazyArray:
    """Read a headerless file as one sample, or one item of a batch, in little-endian float32."""
    item = tuple(size for size in spec.shape[1:] if size is not None)
    if item != spec.shape[1:]:
        raise HptqError(
            f"{path}: a raw file has no shape, and {spec} leaves it open. Give --input-shapes."
        )
    with _reading(str(path)):
        size = path.stat().st_size
    full = (spec.shape[0] or 1, *item) if spec.shape else ()
    dtype = np.dtype("<f4")
    for shape in (full, item):
        if size == math.prod(shape) * dtype.itemsize:
            stream = partial(_file_blocks, lambda: path.open("rb"), str(path), 0, shape, dtype)
            return LazyArray(str(path), shape, dtype, stream)
    raise HptqError(
        f"{path} has {size:,} bytes, and one float32 sample of {spec} has "
        f"{math.prod(full) * dtype.itemsize:,}. A raw file does not state its type or its count, "
        "so save anything else as .npy."
    )


def _why_not_numpy(magic: bytes) -> str:
    if not magic:
        return "is empty: it holds no samples."
    if magic.startswith(b"\x80"):
        return "is a pickle, which can run code, so it is refused. Save arrays with np.savez."
    if magic == b"versio":
        return "looks like a Git LFS pointer. Run `git lfs pull`."
    return "is not an .npy or .npz file. Save the arrays with np.save or np.savez."


@contextmanager
def _reading(where: str) -> Iterator[None]:
    try:
        yield
    except _READ_ERRORS as error:
        if isinstance(error, OSError) and error.strerror:
            raise HptqError(f"{where} cannot be read: {error.strerror}.") from None
        raise HptqError(f"{where} is damaged ({error}). Save or copy it again.") from None


def _from_npy(opener: Opener, where: str) -> LazyArray:
    with _reading(where), opener() as file:
        if npy_format.read_magic(file) == (1, 0):
            shape, fortran_order, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = npy_format.read_array_header_2_0(file)
        if any(size < 0 for size in shape):
            raise ValueError("a negative size")
        start = file.tell()
    blocks = _fortran_blocks if fortran_order else _file_blocks
    return LazyArray(where, shape, dtype, partial(blocks, opener, where, start, shape, dtype))


def _memory_blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    iterator: Any = np.nditer(
        array, ["external_loop", "buffered", "zerosize_ok"], order="C", buffersize=BLOCK_ELEMENTS
    )
    return (block.copy() for block in iterator)  # the iterator reuses its buffer


def _file_blocks(
    opener: Opener, where: str, start: int, shape: ArrayShape, dtype: np.dtype
) -> Iterator[np.ndarray]:
    with _reading(where), opener() as file:
        file.read(start)  # a seek would turn off a zip member's checksum
        for left in range(math.prod(shape), 0, -BLOCK_ELEMENTS):
            wanted = min(left, BLOCK_ELEMENTS) * dtype.itemsize
            data = file.read(wanted)
            if len(data) < wanted:
                raise EOFError("it ends early")
            yield np.frombuffer(data, dtype)


def _fortran_blocks(
    opener: Opener, where: str, start: int, shape: ArrayShape, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Fortran order spreads each sample over the whole file, so map a copy of the file."""
    with _reading(where), opener() as file, tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        yield from _memory_blocks(np.memmap(copy, dtype, "r", start, shape, order="F"))

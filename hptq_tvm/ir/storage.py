"""Saved IR, in two forms that hold the same. Loading either runs no code.

One is a zip of `graph.json` and a `.npy` file for each array. The other is a `.hir` file of text,
whose large arrays are in an `.npz` file beside it, each under the hash of its contents.
"""

import hashlib
import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import plugins
from ..errors import HptqError
from ..files import replacing, write_arrays
from .graph import Graph
from .node import DEFINED, UnknownOperator
from .parser import Parser
from .record import OPERATOR, Array, from_plain, to_plain
from .text import Printer
from .verifier import verify

FORMAT, VERSION, TEXT_SUFFIX = "hptq-ir", 2, ".hir"
_INDEX, _ARRAY = "graph.json", "@array"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError)
_NONSENSE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, HptqError)


def save(graph: Graph, path: str | os.PathLike[str]) -> None:
    """Write a graph whole, as text if the file is `.hir`. Equal graphs give equal bytes."""
    if Path(path).suffix.lower() == TEXT_SUFFIX:
        _save_text(graph, Path(path))
    else:
        Path(path).write_bytes(to_bytes(graph))


def to_bytes(graph: Graph) -> bytes:
    """The zip that `save` writes."""
    arrays: dict[str, Array] = {}

    def store(array: Array) -> dict[str, int]:
        arrays[str(len(arrays))] = np.asarray(array)
        return {_ARRAY: len(arrays) - 1}

    data = to_plain(graph) | {"tensors": to_plain([graph[name] for name in graph.tensor_order])}
    index = json.dumps({"format": FORMAT, "version": VERSION, "graph": data}, default=store)
    write_arrays(content := io.BytesIO(), arrays, {_INDEX: index})
    return content.getvalue()


def _save_text(graph: Graph, path: Path) -> None:
    arrays, beside = dict[str, Array](), path.with_name(f"{path.name}.npz")

    def store(array: Array) -> str:
        content = f"{array.dtype}{array.shape}".encode() + array.tobytes()
        key = hashlib.sha256(content).hexdigest()[:16]
        arrays[key] = array
        return key

    _, *body = Printer(store).lines(graph)
    header = {"version": VERSION, **({"arrays": beside.name} if arrays else {})}
    text = "\n".join([next(Printer(store).lines(graph, **header)), *body, ""])
    with replacing(path) as file:  # Both files are whole before either replaces an older one.
        file.write_text(text, "utf-8")
        if arrays:
            with replacing(beside) as other:
                write_arrays(other, arrays, {})


def is_saved(path: str | os.PathLike[str]) -> bool:
    """Whether a file is saved IR in either form, even if it is damaged."""
    if not Path(path).is_file():
        return False
    try:
        with Path(path).open("rb") as file:
            head = file.read(1 << 12)
    except OSError:
        return False
    is_zip = head.startswith(b"PK") and head[30:].startswith(_INDEX.encode())  # its first member
    is_text = re.match(rb"(\xef\xbb\xbf)?(\s|//.*\n)*hptq\.graph\b", head)
    return is_zip or bool(is_text) or Path(path).suffix.lower() == TEXT_SUFFIX


def load(path: str | os.PathLike[str]) -> Graph:
    """Read and verify what `save` wrote."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise HptqError(f"{path}: cannot read it: {error.strerror or error}.") from error
    try:
        if is_saved(path) and not content.startswith(b"PK"):
            utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
            text = content.decode("utf-16" if utf16 else "utf-8-sig")
        else:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return _read_zip(archive)
    except (UnknownOperator, _OtherVersion) as error:
        raise HptqError(f"{path}: {error}") from None
    except _DAMAGE + _NONSENSE as error:
        raise HptqError(f"{path}: damaged, or not saved IR ({error}). Write it again.") from error
    return Parser(text, str(path), lambda header: _arrays_of(Path(path), header)).parse()


class _OtherVersion(ValueError):
    """The file is of a version that this hptq cannot know."""


def _check_version(version: int) -> None:
    if version > VERSION:
        raise _OtherVersion(
            f"saved IR of version {version}, newer than the version {VERSION} that this hptq reads."
            " Upgrade hptq."
        )


def _read_array(archive: zipfile.ZipFile, member: str) -> Array:
    return np.load(io.BytesIO(archive.read(member)), allow_pickle=False)


def _read_zip(archive: zipfile.ZipFile) -> Graph:
    index = json.loads(archive.read(_INDEX))
    if index["format"] != FORMAT:
        raise ValueError(f"its format is {index['format']!r}")
    _check_version(index["version"])

    def with_array(item: dict[str, Any]) -> Any:
        return _read_array(archive, f"{item[_ARRAY]}.npy") if _ARRAY in item else item

    data = json.loads(archive.read(_INDEX), object_hook=with_array)["graph"]
    if index["version"] == 1:  # It named each node by its class, and not by its operator.
        offers = plugins.offers("hptq_operators").values()
        names = {c.__name__: c.full_name for c in (*DEFINED.values(), *(o.value for o in offers))}
        data["nodes"] = [node | {OPERATOR: names[node[OPERATOR]]} for node in data["nodes"]]
    graph = from_plain(data | {"tensors": {t["name"]: t for t in data["tensors"]}}, Graph)
    verify(graph)
    return graph


def _arrays_of(path: Path, header: Mapping[str, Any]) -> dict[str, Array]:
    """The arrays that go with a file of text, which has this header."""
    if "version" not in header:
        raise ValueError(
            "it states no version, so it is a listing, which does not reload. Write it again with"
            f" `hptq opt -o FILE.hir`, or if you wrote it yourself, add version={VERSION}"
        )
    _check_version(header["version"])
    if "arrays" not in header:
        return {}
    beside = path.with_name(header["arrays"])
    try:
        with zipfile.ZipFile(beside) as archive:
            return {n.removesuffix(".npy"): _read_array(archive, n) for n in archive.namelist()}
    except (OSError, ValueError, *_DAMAGE) as error:
        problem = "is missing" if isinstance(error, FileNotFoundError) else "is damaged"
        raise ValueError(
            f"its file of arrays, {beside}, {problem}. Keep the two together"
        ) from None

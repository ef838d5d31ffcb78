"""Saved IR: a zip of `graph.json` and one `.npy` file an array. Loading it runs no code."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ..errors import HptqError
from .graph import Graph
from .record import Array, decode, encode, field_values
from .verifier import verify

FORMAT, VERSION = "hptq-ir", 1
_INDEX = "graph.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError)
_NONSENSE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, HptqError)


def save(graph: Graph, path: str | os.PathLike[str]) -> None:
    """Write a graph whole, statistics included. Equal graphs give equal bytes."""
    arrays: list[Array] = []

    def store(array: Array) -> int:
        arrays.append(array)
        return len(arrays) - 1

    index = {"format": FORMAT, "version": VERSION, "graph": encode(_canonical(graph), store)}
    with zipfile.ZipFile(path, "w") as archive:  # a bare ZipInfo carries a fixed date
        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index))
        for number, array in enumerate(arrays):
            content = io.BytesIO()
            np.save(content, np.asarray(array, order="C"), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{number}.npy"), content.getbuffer())


def _canonical(graph: Graph) -> dict[str, object]:
    """The graph's fields, with the tensors as a list in the order in which they are written."""
    names = [port.tensor for port in graph.inputs] + [node.output for node in graph.nodes]
    return {**field_values(graph), "tensors": [graph[name] for name in names]}


def is_saved(path: str | os.PathLike[str]) -> bool:
    """Whether a file is saved IR, even if damaged; the index is always its first member."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(30 + len(_INDEX))
    except OSError:
        return False
    return head.startswith(b"PK") and head.endswith(_INDEX.encode())


def load(path: str | os.PathLike[str]) -> Graph:
    """Read and verify what `save` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read(_INDEX))
            if index["format"] != FORMAT:
                raise ValueError(f"its format is {index['format']!r}")
            if index["version"] <= VERSION:
                return _read(archive, index["graph"])
    except OSError as error:
        raise HptqError(f"{path}: cannot read it: {error.strerror or error}.") from error
    except _DAMAGE + _NONSENSE as error:
        raise HptqError(f"{path}: damaged, or not saved IR ({error}). Write it again.") from error
    raise HptqError(
        f"{path}: saved IR of version {index['version']}, newer than the version {VERSION} that"
        " this hptq reads. Upgrade hptq."
    )


def _read(archive: zipfile.ZipFile, data: object) -> Graph:
    def array(number: int) -> Array:
        return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

    parts = decode(data, array)
    graph = Graph(**{**parts, "tensors": {tensor.name: tensor for tensor in parts["tensors"]}})
    verify(graph)
    return graph

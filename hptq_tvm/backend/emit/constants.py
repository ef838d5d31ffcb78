"""The constants of all layers, each stored once."""

import hashlib
import textwrap
from dataclasses import dataclass

import numpy as np

from ...ir import Array
from ...target import Target
from ..names import Scope
from .c_support import in_section

#: A longer array of bytes is written as 64-bit words, which compilers read many times faster.
_MOST_LISTED_BYTES = 4096


@dataclass(frozen=True, eq=False)
class StoredArray:
    values: Array
    #: A C expression, and whether it has the type of the values.
    address: str
    is_typed: bool
    #: In C. It is empty for a part of the blob.
    definition: str = ""


class ConstantPool:
    """For a C target they are arrays; for an LLVM target, parts of one blob."""

    def __init__(self, model: str, target: Target, scope: Scope) -> None:
        self._model, self._target, self._scope = model, target, scope
        self._known: dict[tuple[str, bytes], StoredArray] = {}
        self.blob = bytearray()
        self.size = 0

    def add(self, name: str, values: Array) -> StoredArray:
        values = np.ascontiguousarray(values).ravel()
        key = values.dtype.name, hashlib.sha256(values.data).digest()
        if key not in self._known:
            self._known[key] = (
                self._append(values) if self._target.llvm else self._list(name, values)
            )
            self.size += values.nbytes
        return self._known[key]

    def _append(self, values: Array) -> StoredArray:
        self.blob += bytes(-len(self.blob) % max(self._target.alignment, values.itemsize))
        offset = len(self.blob)
        self.blob += values.tobytes()
        return StoredArray(values, f"{self._model}_constants + {offset}", is_typed=True)

    def _list(self, wanted: str, values: Array) -> StoredArray:
        name, listed = self._scope.claim(wanted), values
        note, alignment = "", max(self._target.alignment, values.itemsize)
        if values.nbytes > _MOST_LISTED_BYTES:
            note = f"/* {values.size} values of {values.dtype.name}_t, little-endian. */\n"
            listed = np.frombuffer(values.tobytes() + bytes(-values.nbytes % 8), "<u8")
            alignment, text = max(alignment, 8), _words(listed)
        else:
            suffix = "u" if values.dtype.name in ("uint32", "uint64") else ""
            numbers = " ".join(f"{value}{suffix}," for value in values.tolist() or [0])
            text = "".join(f"  {line}\n" for line in textwrap.wrap(numbers, 98))
        attributes = f"{self._model.upper()}_ALIGNED({alignment})"
        attributes += in_section(self._target.sections.constants)
        array = f"{attributes} static const {listed.dtype.name}_t {name}[] = {{\n{text}}};\n"
        return StoredArray(values, name, listed is values, note + array)


def _words(words: Array) -> str:
    digits = words.astype(">u8").tobytes().hex(" ", -8).split()
    rows = (digits[i : i + 4] for i in range(0, len(digits), 4))
    return "".join(f"  0x{'u, 0x'.join(row)}u,\n" for row in rows)

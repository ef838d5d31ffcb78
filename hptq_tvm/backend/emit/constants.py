"""The constants of all layers, each stored once."""

import hashlib
import textwrap

import numpy as np

from ...ir import Array
from ...target import Target
from .c_support import in_section
from .names import Scope

#: A longer array of bytes is written as 64-bit words, which compilers read many times faster.
_MOST_LISTED_BYTES = 4096


class ConstantPool:
    """For a C target they are arrays; for an LLVM target, parts of one blob."""

    def __init__(self, model: str, target: Target, scope: Scope) -> None:
        self._model, self._target, self._scope = model, target, scope
        self._known: dict[tuple[str, bytes], str] = {}
        self._definitions: list[str] = []
        self.blob = bytearray()
        self.size = 0

    def add(self, name: str, values: Array) -> str:
        """A C expression for the address of these values."""
        values = np.ascontiguousarray(values).ravel()
        key = values.dtype.name, hashlib.sha256(values.data).digest()
        if key not in self._known:
            self._known[key] = (
                self._append(values) if self._target.llvm else self._list(name, values)
            )
            self.size += values.nbytes
        return self._known[key]

    def declarations(self) -> str:
        if self._target.llvm:
            return f"extern const uint8_t {self._model}_constants[];\n" if self._known else ""
        return "\n".join(self._definitions)

    def _append(self, values: Array) -> str:
        self.blob += bytes(-len(self.blob) % max(self._target.alignment, values.itemsize))
        offset = len(self.blob)
        self.blob += values.tobytes()
        return f"{self._model}_constants + {offset}"

    def _list(self, wanted: str, values: Array) -> str:
        name = reference = self._scope.claim(wanted)
        note, alignment = "", max(self._target.alignment, values.itemsize)
        if values.nbytes > _MOST_LISTED_BYTES:
            note = f"/* {values.size} values of {values.dtype.name}_t, little-endian. */\n"
            values = np.frombuffer(values.tobytes() + bytes(-values.nbytes % 8), "<u8")
            reference, alignment, text = f"(const void *){name}", max(alignment, 8), _words(values)
        else:
            suffix = "u" if values.dtype.name in ("uint32", "uint64") else ""
            numbers = " ".join(f"{value}{suffix}," for value in values.tolist() or [0])
            text = "".join(f"  {line}\n" for line in textwrap.wrap(numbers, 98))
        attributes = f"{self._model.upper()}_ALIGNED({alignment})"
        attributes += in_section(self._target.sections.constants)
        self._definitions.append(
            f"{note}{attributes} static const {values.dtype.name}_t {name}[] = {{\n{text}}};\n"
        )
        return reference


def _words(words: Array) -> str:
    digits = words.astype(">u8").tobytes().hex(" ", -8).split()
    rows = (digits[i : i + 4] for i in range(0, len(digits), 4))
    return "".join(f"  0x{'u, 0x'.join(row)}u,\n" for row in rows)

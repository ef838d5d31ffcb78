"""Reads the sizes in an ELF object file."""

import struct
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

_SYMBOL_TABLE, _NO_BITS = 2, 8  # SHT_SYMTAB and SHT_NOBITS in the ELF specification
_WRITABLE, _ALLOCATED = 1, 2  # SHF_WRITE and SHF_ALLOC
_FUNCTION = 2  # STT_FUNC, in the low four bits of st_info


class _SectionHeader(NamedTuple):
    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int


@dataclass
class ObjectSizes:
    """What some object files take on the device."""

    flash: int = 0
    static_ram: int = 0
    functions: Counter[str] = field(default_factory=Counter)

    def add(self, data: bytes) -> None:
        """Count a little-endian ELF object."""
        is_64_bit = data[4] == 2
        # These are e_shoff, e_shentsize and e_shnum, which locate the section headers.
        start, step, count = struct.unpack_from("<40xQ10xHH" if is_64_bit else "<32xI10xHH", data)
        layout = "<IIQQQQI" if is_64_bit else "<7I"
        sections = [
            _SectionHeader(*struct.unpack_from(layout, data, start + i * step))
            for i in range(count)
        ]
        for section in sections:
            if section.flags & _ALLOCATED:
                self.flash += 0 if section.kind == _NO_BITS else section.size
                self.static_ram += section.size if section.flags & _WRITABLE else 0
            elif section.kind == _SYMBOL_TABLE:
                table = data[section.offset : section.offset + section.size]
                self._add_functions(data, table, sections[section.link].offset, is_64_bit)

    def _add_functions(self, data: bytes, table: bytes, names: int, is_64_bit: bool) -> None:
        for name, *rest in struct.iter_unpack("<IB11xQ" if is_64_bit else "<I4xIB3x", table):
            info, size = rest if is_64_bit else rest[::-1]
            if info & 15 == _FUNCTION:
                symbol = data[names + name : data.index(0, names + name)].decode(errors="replace")
                self.functions[symbol.partition(".")[0]] += size  # GCC's clones have suffixes


def is_elf(data: bytes) -> bool:
    return data.startswith(b"\x7fELF") and data[5] == 1  # EI_DATA is little-endian

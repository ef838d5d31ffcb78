"""Makes any text safe to put in C."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_LONGEST = 40

_KEYWORDS = """
    alignas alignof asm auto bool break case char const constexpr continue default do double else
    enum extern false float for goto i386 if inline int linux long memcpy memset nullptr register
    restrict return short signed sizeof static struct switch true typedef typeof union unix
    unsigned void volatile while
    and and_eq bitand bitor catch class compl concept consteval constinit decltype delete explicit
    export friend mutable namespace new noexcept not not_eq operator or or_eq private protected
    public requires template this throw try typeid typename using virtual xor xor_eq
"""
#: A package's files must not hide a system header or each other, nor its library a CMake target.
_FILE_NAMES = """
    all alloca arm_acle arm_fp16 arm_mve arm_neon assert c cassert clean complex ctype endian errno
    fcntl features fenv float gcc harness help hptq_board hptq_run install inttypes limits locale m
    main malloc math memory newlib package picolibc pthread reent sched setjmp signal stdarg
    stdatomic stdbool stddef stdint stdio stdlib string strings test threads time unistd wchar
"""


def identifier(text: str) -> str:
    """The letters and digits of a name, the last of them if it is long. It may be empty."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")[-_LONGEST:].lstrip("_")


def model_name(text: str) -> str:
    name = identifier(text) or "model"
    if name[0].isdigit():
        return f"model_{name}"
    return f"{name}_model" if name.lower() in _FILE_NAMES.split() else name


def commented(text: str) -> str:
    """Text that can neither end a comment, start one, nor form a trigraph."""
    plain = "".join(c if " " <= c <= "~" else "_" for c in text[:200])
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def quoted(text: str) -> str:
    """A C string that holds the text as UTF-8."""
    codes = text.encode(errors="replace")
    plain = (chr(c) if 32 <= c < 127 and chr(c) not in '"\\?' else f"\\{c:03o}" for c in codes)
    return f'"{"".join(plain)}"'


class Scope:
    """Hands out identifiers that differ from each other, and from the words of C and C++."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*_KEYWORDS.split(), *taken}

    def inner(self) -> Scope:
        return Scope(self._taken)

    def claim(self, wanted: str) -> str:
        name, number = wanted, 1
        while name in self._taken:
            number += 1
            name = f"{wanted}_{number}"
        self._taken.add(name)
        return name

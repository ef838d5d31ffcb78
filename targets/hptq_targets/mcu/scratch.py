"""Shares out a kernel's scratch memory."""

from __future__ import annotations


class Scratch:
    def __init__(self) -> None:
        self.size = 0

    def reserve(self, size: int) -> int:
        """The offset of a new area, which is aligned to a word."""
        offset = self.size
        self.size += size + -size % 4
        return offset

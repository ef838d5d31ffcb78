"""The function that is being written."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Trace:
    is_c: bool
    #: TVM's own passes will see it. They mistake two names of one array for different arrays.
    is_packed: bool = False
    blocks: list[list[Any]] = field(default_factory=lambda: [[]])


current: ContextVar[Trace] = ContextVar("trace")


def is_c() -> bool:
    return current.get().is_c

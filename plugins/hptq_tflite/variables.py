"""What a file keeps between runs, as pairs of an input and an output that start from zero."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hptq_tvm.frontend import Unsupported

from .constants import real_type
from .flatbuffer import FileTensor

if TYPE_CHECKING:
    from .scope import GraphWriter, Value

#: A resource variable goes by its name, and a fused layer's state by its tensor.
Key = str | FileTensor


@dataclass
class _Variable:
    #: What it holds when a stream starts. None is zero.
    initial: Value | None = None
    current: Value | None = None
    #: If a run reads it before it writes it: the input that brings it, and that one's shape.
    input: str = ""
    shape: tuple[int, ...] = ()


class Variables:
    """One that does not start from zero is kept as its difference from what it starts with."""

    def __init__(self) -> None:
        self._known: dict[Key, _Variable] = {}

    def initialize(self, key: Key, value: Value) -> None:
        self._known[key] = _Variable(
            initial=value if isinstance(value, str) or value.any() else None
        )

    def write(self, key: Key, value: Value) -> None:
        self._known.setdefault(key, _Variable()).current = value

    def read(self, scope: GraphWriter, key: Key, like: FileTensor, shape: tuple[int, ...]) -> Value:
        own = self._known.setdefault(key, _Variable())
        if own.current is None:
            if real_type(like).kind != "f":
                raise Unsupported("its variable holds integers, and a state must hold real numbers")
            name = key if isinstance(key, str) else key.name
            own.input, own.shape = scope.model.claim(f"{name}/state"), shape
            own.current = (
                own.input if own.initial is None else scope.add("Add", own.input, own.initial)
            )
        return own.current

    def ports(self, scope: GraphWriter) -> dict[str, tuple[tuple[int, ...], str]]:
        """For each input that is state: its shape, and the output that gives it next."""
        found = {}
        for own in (own for own in self._known.values() if own.input):
            scope.label = own.input
            value = (
                own.current if own.initial is None else scope.add("Sub", own.current, own.initial)
            )
            found[own.input] = own.shape, scope.add("Reshape", value, np.array(own.shape, np.int64))
        return found

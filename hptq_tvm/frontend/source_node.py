"""One node of the source model, as a converter sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..ir import Array
from .builder import Builder, View
from .channelwise import Chain
from .limits import Unsupported

#: An array is a constant.
Value = View | Chain | np.ndarray


@dataclass(frozen=True)
class Operation:
    builder: Builder
    kind: str
    opset: int
    attributes: Mapping[str, Any]
    #: None stands for an optional input that is left out.
    inputs: Sequence[Value | None]
    output_count: int

    def get(self, attribute: str, default: Any = None) -> Any:
        return self.attributes.get(attribute, default)

    def value(self, position: int = 0) -> Value:
        value = self.inputs[position] if position < len(self.inputs) else None
        if value is None:
            raise Unsupported(f"input {position} is missing")
        return value

    def view(self, position: int = 0) -> View:
        return self.as_view(self.value(position))

    def as_view(self, value: Value) -> View:
        if isinstance(value, np.ndarray):
            return View(self.builder.constant(value))
        return value.realize(self.builder) if isinstance(value, Chain) else value

    def parameter(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """A constant input, which older opsets give as an attribute."""
        value = self.inputs[position] if position < len(self.inputs) else None
        if isinstance(value, View | Chain):
            raise Unsupported(f"input {position} must be a constant")
        return self.get(attribute, default) if value is None else value

    def integers(self, position: int, attribute: str = "") -> list[int] | None:
        values = self.parameter(position, attribute)
        return None if values is None else [int(value) for value in np.ravel(values)]

    def weight(self, position: int, gain: float = 1) -> Array:
        self.value(position)
        weight = np.asarray(self.parameter(position) * np.float32(gain), np.float32)
        if not np.isfinite(weight).all():
            raise Unsupported(f"input {position} holds infinity or NaN")
        return weight


@dataclass(frozen=True)
class Converter:
    """How an operator becomes nodes."""

    convert: Callable[[Operation], Value | list[Value]]
    #: How many of the first inputs may depend on the model's input; None for all.
    variables: int | None = 1
    #: It only moves elements, so it works on constants and on integers too.
    moves: bool = False
    #: It may extend a `Chain`.
    elementwise: bool = False


def axis_within(axis: int, rank: int) -> int:
    if not -rank <= axis < rank:
        raise Unsupported(f"axis {axis} is outside a tensor of rank {rank}")
    return axis % rank

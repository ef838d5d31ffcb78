"""The elementwise function that ends a float layer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .record import Array, Record, field_values


def _if_positive(test: Array, then: Array, otherwise: Array) -> Array:
    return np.where(test > 0, then, otherwise)


#: What a `Function` may call: name -> (number of operands, definition).
PRIMITIVES: dict[str, tuple[int, Callable[..., Array]]] = {
    "add": (2, np.add),
    "sub": (2, np.subtract),
    "mul": (2, np.multiply),
    "div": (2, np.divide),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "pow": (2, np.power),
    "abs": (1, np.abs),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sqrt": (1, np.sqrt),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tanh": (1, np.tanh),
    "erf": (1, np.vectorize(math.erf, otypes=[np.float64])),
    "sigmoid": (1, lambda x: 1 / (1 + np.exp(-x))),
    "softplus": (1, lambda x: np.logaddexp(0, x)),
    "if_positive": (3, _if_positive),
}


@dataclass(frozen=True)
class Slot:
    """Value 0 is a function's argument, and value `n` is the result of its `n`th step."""

    index: int


class Function(Record, eq=True):
    """A chain of elementwise steps on one value. Swish is `"sigmoid %0; mul %0 %1"`.

    A step is a primitive and its operands: numbers, or `%n` for an earlier value.
    """

    program: str

    def steps(self) -> list[tuple[str, list[Slot | float]]]:
        """Parse the program; a malformed one raises ValueError."""
        steps: list[tuple[str, list[Slot | float]]] = []
        for text in self.program.split(";"):
            name, *words = text.split()
            operands = [Slot(int(w[1:])) if w[0] == "%" else float(w) for w in words]
            known = all(0 <= o.index <= len(steps) for o in operands if isinstance(o, Slot))
            if name not in PRIMITIVES or PRIMITIVES[name][0] != len(operands) or not known:
                raise ValueError(f"{text.strip()!r} is not a step of an elementwise function")
            steps.append((name, operands))
        return steps

    def __call__(self, x: Array) -> Array:
        values = [np.asarray(x, np.float64)]
        with np.errstate(all="ignore"):
            for name, operands in self.steps():
                arguments = [values[o.index] if isinstance(o, Slot) else o for o in operands]
                values.append(PRIMITIVES[name][1](*arguments))
        return np.broadcast_to(values[-1], values[0].shape)


class Activation(Record):
    """`clip(scale * f(x) + offset, low, high)`, where `f` is `function`, a PReLU, or nothing.

    The arrays have one value a channel, and None leaves a part out: ReLU is `low` = 0.
    `scale` goes only with a `function`, which gets one table for each distinct combination of
    `scale`, `offset`, `low` and `high`: keep them few.
    """

    function: Function | None = None
    #: The factor on negative values.
    slope: Array | None = None
    scale: Array | None = None
    offset: Array | None = None
    low: Array | None = None
    high: Array | None = None

    @property
    def is_identity(self) -> bool:
        return not field_values(self)

    @property
    def only_clips(self) -> bool:
        return field_values(self).keys() <= {"low", "high"}

    @property
    def is_curved(self) -> bool:
        """Whether a function or a slope comes before the offset."""
        return self.function is not None or self.slope is not None

    @property
    def table_count(self) -> int:
        """How many tables it needs."""
        given = [p for p in (self.scale, self.offset, self.low, self.high) if p is not None]
        if self.function is None or not given:
            return int(self.function is not None)
        return len(np.unique(np.stack(given, axis=1), axis=0))

    def image(self, channels: int) -> Array:
        """Shape (2, channels): the least and the greatest value that it can give, within 1e30."""
        ends = np.array([-1e30, 1e30])
        if self.function is not None:
            probes = np.concatenate([np.linspace(0, 8, 1025), np.geomspace(8, 1e30, 256)])
            values = np.nan_to_num(self.function(np.concatenate([-probes, probes])))
            ends = np.clip([values.min(), values.max()], *ends)
        rest = replace(self, function=None, slope=None)
        return np.sort(rest(np.outer(ends, np.ones(channels))), axis=0)

    def __call__(self, x: Array) -> Array:
        if self.function is not None:
            x = self.function(x)
        if self.slope is not None:
            x = np.where(x < 0, x * self.slope, x)
        if self.scale is not None:
            x = x * self.scale
        if self.offset is not None:
            x = x + self.offset
        if self.low is not None:
            x = np.maximum(x, self.low)
        return x if self.high is None else np.minimum(x, self.high)


IDENTITY = Activation()

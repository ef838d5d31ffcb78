"""Which samples a pass learns from, and which it holds aside to judge the result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array
from hptq_tvm.pipeline import calibration_samples

#: One sample in this many is held aside. More would judge better, and leave fewer to fit on.
_ASIDE_EVERY = 8


@dataclass(frozen=True)
class Selection:
    """Some of the calibration samples, by number. They are read one at a time."""

    numbers: tuple[int, ...]

    @classmethod
    def of(cls, most: int) -> Selection:
        """Spread evenly, since samples often come sorted by class."""
        count = len(calibration_samples())
        taken = min(count, most)
        return cls(tuple(index * count // taken for index in range(taken)))

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[dict[str, Array]]:
        samples = calibration_samples()
        return (samples[number] for number in self.numbers)

    @property
    def aside(self) -> Array:
        """For each sample, whether it is held aside."""
        return np.arange(len(self)) % _ASIDE_EVERY == _ASIDE_EVERY - 1


def check_positive(pass_name: str, **options: float | None) -> None:
    for option, value in options.items():
        if value is not None and not value > 0:
            raise HptqError(f"{pass_name}.{option.replace('_', '-')} must be above 0, not {value}.")

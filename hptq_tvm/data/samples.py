"""The samples of a model's inputs, read one at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import overload

import numpy as np

from .pictures import PictureColumn, PictureRecipe
from .shapes import ArrayShape
from .spool import Spool

#: A column holds every sample of one input. Both kinds have `shape`, `files`, `len` and `read`.
Column = PictureColumn | Spool


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """A sequence of model inputs, made by `load_samples`.

    `samples[i]` maps each input's name to a new float32 array of that input's full shape.
    """

    _columns: Mapping[str, Column]
    positions: Sequence[int]
    """Where each sample stands in its source."""
    path: Path | None = None
    """The file or folder that they were read from."""

    def __len__(self) -> int:
        return len(self.positions)

    @overload
    def __getitem__(self, index: int) -> dict[str, np.ndarray]: ...

    @overload
    def __getitem__(self, index: slice) -> Samples: ...

    def __getitem__(self, index: int | slice) -> dict[str, np.ndarray] | Samples:
        if isinstance(index, slice):
            return replace(self, positions=self.positions[index])
        return {name: column.read(self.positions[index]) for name, column in self._columns.items()}

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} samples of {self.shapes}>"

    def take(self, indices: Iterable[int]) -> Samples:
        """The samples at `indices`, in that order."""
        return replace(self, positions=[self.positions[index] for index in indices])

    def subset(self, count: int) -> Samples:
        """At most `count` of the samples, in their order, and the same ones on every call.

        They are drawn at random, since any stride would miss a class that alternates with others.
        """
        return self.take(sorted(np.random.default_rng(0).permutation(len(self))[:count].tolist()))

    @property
    def shapes(self) -> dict[str, ArrayShape]:
        """Each input's full shape, with no symbolic dimension left."""
        return {name: column.shape for name, column in self._columns.items()}

    @property
    def pictures(self) -> tuple[str, ...]:
        """The inputs that are read from pictures."""
        return tuple(name for name, c in self._columns.items() if isinstance(c, PictureColumn))

    @property
    def recipe(self) -> PictureRecipe | None:
        """How the pictures become numbers; None if no input is read from pictures."""
        columns = self._columns.values()
        return next((c.recipe for c in columns if isinstance(c, PictureColumn)), None)

    @property
    def files(self) -> tuple[Path, ...]:
        """The file of each sample's first input; empty unless each sample has its own file."""
        column = next(iter(self._columns.values()))
        if len(column.files) != len(column):
            return ()
        return tuple(column.files[position] for position in self.positions)

    def whole(self) -> Samples:
        """All the samples of the source that these were taken from."""
        return replace(self, positions=range(len(next(iter(self._columns.values())))))

"""The samples of a model's inputs, read one at a time."""

from __future__ import annotations

import itertools
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import overload

import numpy as np

from ..errors import HptqError
from .pictures import PictureColumn, PictureRecipe
from .shapes import ArrayShape
from .sound import SoundRecipe
from .spool import Part, Spool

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
    sound: SoundRecipe | None = None
    """The rate and the hop with which they were cut from sound files, if they were."""
    #: The position at which each sequence of the source starts; empty if it has no sequences.
    _starts: Sequence[int] = ()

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
    def in_sequences(self) -> bool:
        """Whether each sample is a step of a sequence."""
        return bool(self._starts)

    def sequences(self) -> list[Samples]:
        """The samples cut into the longest runs of consecutive steps of one sequence, in order.

        A sample that is no step is a run of its own.
        """
        cuts = [
            index
            for index, position in enumerate(self.positions)
            if index == 0 or position != self.positions[index - 1] + 1 or self._is_start(position)
        ]
        return [self[start:end] for start, end in itertools.pairwise([*cuts, len(self)])]

    def _is_start(self, position: int) -> bool:
        starts = self._starts
        return not starts or starts[bisect_right(starts, position) - 1] == position

    def with_columns(
        self, shapes: Mapping[str, Sequence[int]], rows: Iterable[Mapping[str, np.ndarray]]
    ) -> Samples:
        """The same samples with further inputs, whose values `rows` gives sample by sample.

        These must be all the samples of their source, in its order.
        """
        if list(self.positions) != list(self.whole().positions):
            raise ValueError("Only whole samples can take more columns: call whole() first.")
        spools = {name: Spool.of_shape(name, shape) for name, shape in shapes.items()}
        prefix = f"{self.path}: " if self.path else ""
        for position, row in zip(self.positions, rows, strict=True):
            where = prefix + self._describe(position)
            for name, spool in spools.items():
                spool.add(row[name], where)
        return replace(self, _columns={**self._columns, **spools})

    def _describe(self, position: int) -> str:
        if not self._starts:
            return f"sample {position}"
        sequence = bisect_right(self._starts, position) - 1
        return f"sequence {sequence}, step {position - self._starts[sequence]}"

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


def parts_of(samples: Samples) -> Sequence[Part]:
    """What each table or clip of the source gave; empty for other sources."""
    column = next(iter(samples._columns.values()))
    return column.parts if isinstance(column, Spool) else ()


def starts_of(lengths: Sequence[int]) -> tuple[int, ...]:
    """The position of each sequence's first step."""
    return tuple(itertools.accumulate(lengths, initial=0))[:-1]


def sequences_from(
    shapes: Mapping[str, Sequence[int]], sequences: Iterable[Iterable[Mapping[str, np.ndarray]]]
) -> Samples:
    """Samples from steps in memory, each of which has an array for every input of `shapes`."""
    spools = {name: Spool.of_shape(name, shape) for name, shape in shapes.items()}
    starts, count = [], 0
    for number, sequence in enumerate(sequences):
        for step, row in enumerate(sequence):
            if step == 0:
                starts.append(count)
            for name, spool in spools.items():
                spool.add(row[name], f"sequence {number}, step {step}")
            count += 1
    if not count:
        raise HptqError("The sequences hold no steps. Give at least one.")
    return Samples(spools, range(count), _starts=tuple(starts))

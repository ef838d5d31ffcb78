"""Which samples a pass learns from, and on which of them it tries what the others suggest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Judge, judged_part
from hptq_tvm.data import Samples
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import fitting_samples, held_aside_samples

#: One sample in this many tries a layer's fit. More would judge better, and leave fewer to fit on.
_ASIDE_EVERY = 8
#: Calling a node's kernel takes about as long as computing this many values.
_VALUES_A_NODE = 5000
#: A whole model is judged on as many samples as compute this many values, or on this many.
_JUDGED_VALUES, _FEWEST_JUDGED = 40_000_000, 16
#: With fewer than this, new samples pass by far the ranges of a vector, which shows one value in
#: each. After 32, the clipping of EfficientNet's pooled features outweighed all its rounding.
FEW_SAMPLES = 48

Sample = Mapping[str, Array]


@dataclass(frozen=True)
class Selection:
    """Some of the calibration samples, by number, and then made-up ones."""

    numbers: tuple[int, ...]
    made_up: tuple[Sample, ...] = ()

    @classmethod
    def of(cls, most: int) -> Selection:
        """In a random order, so that no part of them misses a class that takes turns or runs."""
        order = np.random.default_rng(0).permutation(len(fitting_samples()))
        return cls(tuple(order[:most].tolist()))

    @classmethod
    def in_runs(cls, most: int, length: int, interest: Array | None = None) -> Selection:
        """Runs of about `length` consecutive steps of a streaming model, in a random order.

        With an `interest` for each step, every other run is the one that has the most of it.
        """
        ends = np.cumsum([len(run) for run in fitting_samples().sequences()])
        sequences = np.split(np.arange(ends[-1]), ends[:-1])
        runs = [run for x in sequences for run in np.array_split(x, max(len(x) // length, 1))]
        order = np.random.default_rng(0).permutation(len(runs)).tolist()
        if interest is not None:
            ranked = sorted(order, key=lambda number: -interest[runs[number]].sum())
            order = list(dict.fromkeys(chain.from_iterable(zip(ranked, order, strict=True))))
        return cls(tuple(np.concatenate([runs[number] for number in order])[:most].tolist()))

    def runs(self) -> list[Samples]:
        """The real samples, each alone unless they are consecutive steps."""
        return fitting_samples().take(self.numbers).sequences()

    def __len__(self) -> int:
        return len(self.numbers) + len(self.made_up)

    def __iter__(self) -> Iterator[Sample]:
        yield from fitting_samples().take(self.numbers)
        yield from self.made_up

    @property
    def aside(self) -> Array:
        """For each sample, whether it is left out of a layer's fit, to try that on."""
        return self.real & (np.arange(len(self)) % _ASIDE_EVERY == _ASIDE_EVERY - 1)

    @property
    def real(self) -> Array:
        return np.arange(len(self)) < len(self.numbers)


def affordable(graph: Graph, values: int) -> int:
    """How many runs of the graph compute about this many values."""
    return values // _values_computed(graph)


def _values_computed(graph: Graph) -> int:
    inside = sum(node.steps * _values_computed(node.body) for node in graph.of_type(ir.Repeating))
    return inside + sum(tensor.size + _VALUES_A_NODE for tensor in graph.tensors.values())


def judge_of(graph: Graph) -> Judge:
    """It judges on the samples held aside, or on fitted ones if there are none."""
    count = max(affordable(graph, _JUDGED_VALUES), _FEWEST_JUDGED)
    aside = judged_part(graph, held_aside_samples(), count)
    fitted = judged_part(graph, fitting_samples(), 2 * count)
    return Judge(graph, aside, fitted) if aside else Judge(graph, fitted)


def check_positive(pass_name: str, **options: float | None) -> None:
    for option, value in options.items():
        if value is not None and not value > 0:
            raise HptqError(f"{pass_name}.{option.replace('_', '-')} must be above 0, not {value}.")

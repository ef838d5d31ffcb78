"""A model with a fixed batch, as one that takes an item at a time."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..calibration import run_float
from ..errors import HptqError
from ..frontend import SourceModel, check_import
from ..ir import Array, Graph
from .integer_inputs import random_sample


class OneItem(SourceModel):
    """Its witness is the whole model, with the item in every place of the batch."""

    def __init__(self, model: SourceModel, batch: int) -> None:
        self._model, self.batch = model, batch
        self.source, self.outputs = model.source, model.outputs
        self.integer_types = model.integer_types
        self.inputs = {name: (1, *shape[1:]) for name, shape in model.inputs.items()}

    @property
    def witness(self) -> str:  # type: ignore[override]
        return self._model.witness

    def to_graph(self, shapes: Mapping[str, Sequence[int]]) -> Graph:
        return self._model.to_item_graph(shapes, self.batch)

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        return self.run_batch([sample] * self.batch)[0]

    def run_batch(self, items: Sequence[Mapping[str, Array]]) -> list[dict[str, Array]]:
        batch = {name: np.concatenate([item[name] for item in items]) for name in self.inputs}
        outputs = self._model.run(batch)
        if any(x.shape[:1] != (self.batch,) for x in outputs.values()):
            raise HptqError(f"{self}: an output does not have the batch as its first axis.")
        return [{name: x[i : i + 1] for name, x in outputs.items()} for i in range(self.batch)]


def fixed_batch(model: SourceModel) -> int | None:
    """The length above 1 that all inputs have as their first of several axes."""
    lengths = {shape[0] if len(shape) > 1 else None for shape in model.inputs.values()}
    return length if len(lengths) == 1 and (length := lengths.pop() or 1) > 1 else None


def by_item(model: SourceModel) -> OneItem | None:
    """The model with a batch of 1, if that gives what the items of a mixed batch get."""
    batch = fixed_batch(model)
    if batch is None or any(None in shape for shape in model.inputs.values()):
        return None
    single = OneItem(model, batch)
    shapes = {name: tuple(filter(None, shape)) for name, shape in single.inputs.items()}
    try:
        graph = single.to_graph(shapes)
        items = [random_sample(graph, model.integer_types, seed) for seed in range(batch)]
        results = single.run_batch(items)
        for number in {0, batch // 2, batch - 1}:
            check_import(single, items[number], results[number])
            check_import(single, items[number], run_float(graph, items[number]))
    except HptqError:
        return None
    return single

"""Finds what the arena still holds of the tensors when the model has run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..layers import Network
from .plan import Plan


@dataclass(frozen=True)
class Remnant:
    """The arena's bytes from `start` up to `stop` are those of a tensor that starts at `origin`."""

    tensor: str
    origin: int
    start: int
    stop: int


def remains(network: Network, plan: Plan) -> list[Remnant]:
    """The parts of the layers' outputs that nothing later has overwritten, the oldest first."""
    found: list[Remnant] = []
    for stage in plan.stages:
        layers = network.layers[stage.start : stage.stop]
        spans = [(plan.scratch.get(layer, 0), layer.kernel.scratch) for layer in layers]
        whole = []
        for tensor in (tensor for layer in layers for tensor in layer.request.outputs):
            at, window = plan.offsets[tensor.name], stage.windows.get(tensor.name)
            spans.append((at, window.size if window else tensor.nbytes))
            whole += [Remnant(tensor.name, at, at, at + tensor.nbytes)] * (window is None)
        for at, size in spans:
            found = [part for remnant in found for part in _without(remnant, at, at + size)]
        found += whole
    return found


def _without(remnant: Remnant, start: int, stop: int) -> Iterator[Remnant]:
    if start == stop:
        yield remnant
        return
    if remnant.start < start:
        yield replace(remnant, stop=min(remnant.stop, start))
    if remnant.stop > stop:
        yield replace(remnant, start=max(remnant.start, stop))

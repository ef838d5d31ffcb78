"""Made-up samples, which do within the inputs' ranges what the real ones happen not to do."""

from collections.abc import Iterator

import numpy as np

from hptq_tvm.calibration import Executor
from hptq_tvm.ir import Array, Graph, Tensor

from .ranges import span_of
from .sampling import Sample, Selection

#: They are made from this many real samples.
_DONORS = 16
#: A borrowed swing has between these shares of a channel's range. Weaker ones left a model that
#: was calibrated on grey pictures under a plain quantizer on colour. Stronger ones cost fidelity.
_STRENGTHS = (0.3, 0.8)
#: Four times the pace undoes a blur of one part in a hundred of a picture's side.
_PACES = (1, 2, 3, 4)
#: A grid that was found from the samples is less than this many times as wide as they are.
_ROOMY = 3


def perturbed(graph: Graph, count: int) -> Iterator[tuple[Sample, dict[str, Array]]]:
    """At most `count` samples, each with its trace through a graph whose tensors have spans.

    A real sample is quickened, which gives it the high frequencies that smooth data lack. Then each
    channel borrows the swing of some channel of some other sample, so channels that always moved
    together part, and those that rested move. One on which the model is not finite is left out.
    """
    executor, rng = Executor(graph), np.random.default_rng(0)
    feeds = [graph.feed(sample) for sample in Selection.of(_DONORS)]
    # An input of bytes counts as indices too, but is exact, which a mask's gate is not.
    real = [name for name in feeds[0] if graph[name].exact or not graph.index_count(name)]
    pools = {name: _Pool(graph[name], np.stack([feed[name] for feed in feeds])) for name in real}
    for number in range(count):
        feed = dict(feeds[number % len(feeds)])
        for name, pool in pools.items():
            feed[name] = pool.mixed(_quickened(feed[name], _PACES[number % len(_PACES)]), rng)
        trace = executor.trace(feed)
        with np.errstate(all="ignore"):
            finite = all(np.isfinite(values.sum()) for values in trace.values())
        if finite:
            yield {port.name: port.from_tensor(feed[port.tensor]) for port in graph.inputs}, trace


def _quickened(x: Array, pace: int) -> Array:
    """Every `pace`th row and column, of the tensor and of its mirror images beyond it."""
    for axis, length in enumerate(x.shape[:2]):
        places = np.arange(length) * pace % (2 * length)
        x = x.take(np.minimum(places, 2 * length - 1 - places), axis)
    return x


class _Pool:
    """The swings that an input's channels show in some samples, each over its own width."""

    def __init__(self, tensor: Tensor, samples: Array) -> None:
        self._tensor, widths = tensor, np.ptp(samples, axis=(0, 1, 2))
        moving = samples[..., widths > 0]
        self._swings = (moving - moving.mean(axis=(0, 1, 2))) / widths[widths > 0]
        self._span, least, greatest = span_of(tensor), samples.min(), samples.max()
        # The type of an integer input may have far more room than its data will ever use.
        if tensor.quantizer and _ROOMY * (greatest - least) < np.ptp(self._span):
            self._span = np.clip(self._span, least, greatest)
        self._range = np.ptp(self._span, axis=0)
        self._unused = self._range - widths

    def mixed(self, x: Array, rng: np.random.Generator) -> Array:
        tensor, (count, *_, moving) = self._tensor, self._swings.shape
        if moving:
            samples, channels = (
                rng.integers(most, size=tensor.channels) for most in (count, moving)
            )
            strength = np.maximum(rng.uniform(*_STRENGTHS) * self._range, self._unused)
            x = x + strength * self._swings[samples, :, :, channels].transpose(1, 2, 0)
        x = np.clip(x, *self._span).astype(np.float32)
        return tensor.grid.round(x) if tensor.exact else x

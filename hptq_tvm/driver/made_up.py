"""Samples for a quantized file that comes with none.

The file's own ranges set the grids. Made-up samples serve only what needs a rough idea of the data:
the check of the import, sensitivity, and the rounding of weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..data import Samples, load_samples, sequences_from
from ..ir import Array, Graph

if TYPE_CHECKING:
    from ..frontend.quantized.clamps import Probe

#: For each input: its shape, and the values of its lowest and its highest code.
Inputs = Mapping[str, tuple[tuple[int, ...], float, float]]
Run = list[dict[str, Array]]

#: So many are tried as compute this many values, within these limits, and the best quarter is kept.
_VALUES, _FEWEST, _MOST, _KEPT = 400_000_000, 32, 256, 4
#: A streaming model gets fewer sequences, of this many steps, which is as long as a gate remembers.
_SEQUENCES, _STEPS = 64, 32
#: A real sample takes a tensor about this far toward the ends of its range, on the field's models.
_USUAL_REACH = 0.6
#: The deviations that are tried, as shares of an input's range.
_WEAKEST, _STRONGEST = 0.02, 0.4


def _run(inputs: Inputs, seed: int, steps: int) -> Run:
    """Noise whose power falls with frequency along every axis, as in pictures and in sound."""
    rng, columns = np.random.default_rng(seed), {}
    for name, (shape, low, high) in inputs.items():
        noise, slope = rng.standard_normal((steps, *shape)), rng.uniform(0.3, 1.3)
        for axis, length in enumerate(noise.shape):
            gains = np.maximum(np.arange(length // 2 + 1), 0.5) ** -slope
            spectrum = np.moveaxis(np.fft.rfft(noise, axis=axis), axis, -1) * gains
            noise = np.moveaxis(np.fft.irfft(spectrum, length), -1, axis)
        centre = rng.choice([np.clip(0, low, high), (low + high) / 2, rng.uniform(low, high)])
        spread = (high - low) * math.exp(rng.uniform(math.log(_WEAKEST), math.log(_STRONGEST)))
        values = centre + spread * noise / (np.sqrt(np.mean(noise**2)) or 1)
        step = (high - low) / 255  # Whole numbers stay whole.
        columns[name] = low + np.rint((values.clip(low, high) - low) / step) * step
    return [{name: x[n].astype(np.float32) for name, x in columns.items()} for n in range(steps)]


def best_seeds(
    inputs: Inputs, streams: bool, probe: Probe, whole: Callable[[Run], Run]
) -> tuple[int, ...]:
    """The seeds of the samples that fill the file's ranges most as real ones would.

    `whole` makes a run into one for the model as its file has it.
    """
    misfits, count = list[float](), _SEQUENCES if streams else _MOST
    while len(misfits) < count:
        reaches, size = dict.fromkeys(probe.codes, 1e-3), 1
        for values in probe(whole(_run(inputs, len(misfits), _STEPS if streams else 1))):
            for name, x in values.items():
                low, high = probe.codes[name].span
                ends = (x.min() / low if low else 0, x.max() / high if high else 0)
                reaches[name], size = max(reaches[name], *ends), size + x.size
        misfit = sum(math.log(reach / _USUAL_REACH) ** 2 for reach in reaches.values())
        misfits.append(misfit if math.isfinite(misfit) else math.inf)
        count = min(count, max(_VALUES // size, _FEWEST))
    return tuple(sorted(np.argsort(misfits, kind="stable")[: count // _KEPT].tolist()))


def made_up_samples(inputs: Inputs, seeds: Sequence[int], streams: bool) -> Samples:
    shapes = {name: shape for name, (shape, _, _) in inputs.items()}
    if streams:
        return sequences_from(shapes, (_run(inputs, seed, _STEPS) for seed in seeds))
    return load_samples((_run(inputs, seed, 1)[0] for seed in seeds), shapes)


def inputs_of(graph: Graph) -> Inputs:
    """Of a graph whose inputs have their grids."""
    found = {}
    for port in graph.plain_inputs:
        tensor = graph[port.tensor]
        ends = (np.full(tensor.shape, code) for code in (tensor.grid.lowest, tensor.grid.highest))
        low, high = (port.from_tensor(tensor.grid.decode(x)).flat[0] for x in ends)
        found[port.name] = port.shape, float(low), float(high)
    return found

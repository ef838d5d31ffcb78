"""Compares an imported graph's outputs with those of the source model's witness."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import HptqError
from ..ir import Array
from .model import SourceModel

#: Shares of each value and of an output's peak: above float32 noise, far below an 8-bit step.
_OF_VALUE, _OF_PEAK = 1e-3, 1e-4
#: onnxruntime's sigmoid and tanh are only this exact, however small their result.
_ABSOLUTE = 5e-7
#: About a hundred float32 roundings, and the number of runs whose inputs are moved by that.
_NUDGE, _NUDGES = 1e-5, 8


def check_import(
    model: SourceModel, sample: Mapping[str, Array], outputs: Mapping[str, Array]
) -> None:
    """Raise unless `outputs`, which the imported graph gave for `sample`, are the model's own."""
    expected, nudged = model.run(sample), list[dict[str, Array]]()
    for name, values in expected.items():
        if not np.isfinite(values).all():
            raise HptqError(
                f"{model}: output {name!r} holds NaN or infinity for the first sample, in"
                f" {model.witness} too. Check the samples' preprocessing."
            )
        found, exact = np.asarray(outputs[name]), values.astype(np.float64)
        if found.shape != exact.shape:
            raise _mismatch(
                model, name, f"its shape is {list(found.shape)}, not {list(exact.shape)}"
            )
        error, peak = np.abs(found - exact), np.abs(exact).max()
        allowed = _OF_VALUE * np.abs(exact) + _OF_PEAK * peak + _ABSOLUTE
        if (error <= allowed).all():
            continue
        nudged = nudged or _nudged_runs(model, sample)
        noise = np.max([np.abs(run[name] - exact) for run in nudged], axis=0)
        if not (error <= allowed + 2 * noise).all():
            raise _mismatch(model, name, f"by {error.max():.3g}, where its values reach {peak:.3g}")


def _nudged_runs(model: SourceModel, sample: Mapping[str, Array]) -> list[dict[str, Array]]:
    """Outputs for inputs that differ by little more than rounding.

    They vary where float noise decides the result: at a tie, a jump, or a small difference of
    large values. There the import may differ as much.
    """
    rng, runs = np.random.default_rng(0), []
    for _ in range(_NUDGES // 2):
        noise = {name: rng.normal(0, _NUDGE, np.shape(sample[name])) for name in model.inputs}
        runs += [model.run({n: sample[n] * (1 + s * noise[n]) for n in noise}) for s in (1, -1)]
    return runs


def _mismatch(model: SourceModel, output: str, how: str) -> HptqError:
    return HptqError(
        f"{model}: after the import, output {output!r} differs from that of {model.witness}: {how}."
        " Find the first tensor that differs with --outputs, and report its node as a bug."
    )

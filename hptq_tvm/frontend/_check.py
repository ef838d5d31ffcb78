"""Compares an imported graph's outputs with onnxruntime's."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import HptqError
from ..ir import Array
from ._model import Model

#: As a share of an output's largest value: far above float32 noise, and below one 8-bit step.
_TOLERANCE = 1e-3


def check_import(model: Model, sample: Mapping[str, Array], outputs: Mapping[str, Array]) -> None:
    """Raise unless `outputs`, which the imported graph gave for `sample`, are the model's own."""
    for name, expected in model.run(sample).items():
        if not np.isfinite(expected).all():
            raise HptqError(
                f"{model}: output {name!r} holds NaN or infinity for a calibration sample, in"
                " onnxruntime too. Check the samples' preprocessing."
            )
        if problem := _difference(expected, np.asarray(outputs[name])):
            raise HptqError(
                f"{model}: after the import, output {name!r} differs from onnxruntime's: {problem}."
                " Find the first tensor that differs with --outputs, and report its node as a bug."
            )


def _difference(expected: Array, found: Array) -> str | None:
    if expected.shape != found.shape:
        return f"its shape is {list(found.shape)}, not {list(expected.shape)}"
    error = np.abs(found.astype(np.float64) - expected)
    if expected.dtype.kind != "f":
        wrong = np.mean(~(error < 0.5))
        return f"{wrong:.0%} of its values differ" if wrong > 0.02 else None
    peak = np.abs(expected).max()
    if error.max() <= _TOLERANCE * peak + 1e-7:
        return None
    return f"by {error.max():.3g}, where its values reach {peak:.3g}"

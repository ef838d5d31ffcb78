"""Leaves what is needed to replay a pass that crashed or broke the IR."""

from __future__ import annotations

import shlex
import tempfile
import traceback
from pathlib import Path

import numpy as np

from .. import ir, plugins
from ..errors import HptqError
from .base import Pass
from .samples import calibration_samples, has_calibration_samples


class PassFailure(HptqError):
    """A pass raised something other than `HptqError`, or left invalid IR."""


def pass_failure(step: Pass, before: ir.Graph, error: BaseException) -> PassFailure:
    offer = plugins.offers("hptq_passes").get(step.name)
    who = f"Pass {step.name!r}" + (f" of plugin {offer.plugin!r}" if offer else "")
    if isinstance(error, ir.InvalidIr):
        what = f"{who} left invalid IR: {error}."
    else:
        what = f"{who} crashed: {type(error).__name__}: {error}."
    try:
        folder = Path(tempfile.mkdtemp(prefix="hptq-reproducer-"))
        command = _write(folder, step, before, error)
    except OSError as problem:
        return PassFailure(f"{what} No reproducer could be written: {problem}.")
    return PassFailure(
        f"{what}\nThe details are in {folder / 'error.txt'}. Replay it with:\n  {command}"
    )


def _write(folder: Path, step: Pass, before: ir.Graph, error: BaseException) -> str:
    (folder / "error.txt").write_text("".join(traceback.format_exception(error)), "utf-8")
    ir.save(before, folder / "before.hptq")
    words = ["hptq", "opt", str(folder / "before.hptq"), "--pass-pipeline", str(step)]
    for request in plugins.requests():
        words += ["-p", request]
    if has_calibration_samples():
        samples = calibration_samples()
        path = samples.path
        if path is None or len(samples) != len(samples.whole()):
            path = folder / "samples"
            path.mkdir()
            for number, sample in enumerate(samples):
                np.savez(path / f"{number:06}.npz", **sample)  # type: ignore[arg-type]
        words += ["-c", str(path.resolve())]
    command = shlex.join(words)
    (folder / "replay.sh").write_text(f"#!/bin/sh\nexec {command}\n", "utf-8")
    return command

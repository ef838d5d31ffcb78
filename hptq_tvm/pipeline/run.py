"""Runs passes in a TVM `Sequential`, and leaves what is needed to replay one that fails."""

import errno
import shlex
import tempfile
import traceback
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import ir, plugins
from ..errors import HptqError
from .base import Pass, check_order
from .instruments import Instruments, Watcher
from .samples import given_samples
from .text import parse_pipeline


def run_passes(
    graph: ir.Graph, passes: Sequence[Pass] | str, instruments: Instruments | None = None
) -> ir.Graph:
    """Run passes, or pipeline text, on a graph. The verifier runs after each."""
    steps = parse_pipeline(passes) if isinstance(passes, str) else passes
    check_order(steps, graph.level)
    if not steps:
        return graph
    from tvm.ir.instrument import pass_instrument
    from tvm.ir.transform import PassContext, Sequential

    from .module_passes import module_pass

    watcher, errors = pass_instrument(Watcher)(instruments or Instruments()), list[BaseException]()
    sequence = Sequential([module_pass(step, errors.append) for step in steps], name="hptq")
    try:
        with PassContext(instruments=[watcher]):
            module = sequence(ir.to_module(graph))
    except Exception:
        if not errors:
            raise
    if errors:
        if not _is_fault_of_the_pass(errors[0]):
            raise errors[0]
        raise pass_failure(steps[len(watcher.seconds)], ir.from_module(watcher.before), errors[0])
    watcher.print_times()
    return ir.from_module(module)


def _is_fault_of_the_pass(error: BaseException) -> bool:
    from_outside = isinstance(error, HptqError | MemoryError | KeyboardInterrupt)
    disk_is_full = isinstance(error, OSError) and error.errno == errno.ENOSPC
    return isinstance(error, ir.InvalidIr) or not (from_outside or disk_is_full)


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
    if (samples := given_samples()) is not None:
        path = samples.path
        if path is None or len(samples) != len(samples.whole()):
            path = folder / "samples"
            path.mkdir()
            for number, run in enumerate(samples.sequences()):
                arrays = {name: np.stack([step[name] for step in run]) for name in run.shapes}
                np.savez(path / f"{number:06}.npz", **arrays)  # type: ignore[arg-type]
        words += ["-c", str(path.resolve())]
    command = shlex.join(words)
    (folder / "replay.sh").write_text(f"#!/bin/sh\nexec {command}\n", "utf-8")
    return command

"""Compiles TIR functions to object files that need no TVM runtime."""

from __future__ import annotations

import multiprocessing
import os
import signal
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import tvm
from tvm import tirx

from ...errors import HptqError
from ...progress import track
from ...target import Llvm

#: The split does not follow the number of cores, so that every machine gives the same bytes.
_FUNCTIONS_IN_AN_OBJECT = 6
_MOST_WORKERS = 8

_inherited: list[tuple[Mapping[str, Any], Llvm]] = []


def compile_objects(functions: Mapping[str, tirx.PrimFunc], llvm: Llvm) -> tuple[bytes, ...]:
    """`functions` is keyed by symbol."""
    items, step = list(functions.items()), _FUNCTIONS_IN_AN_OBJECT
    jobs = [(dict(items[i : i + step]), llvm) for i in range(0, len(items), step)]
    workers = min(len(jobs), _cores(), _MOST_WORKERS)
    if workers < 2 or multiprocessing.current_process().daemon:
        return tuple(_compile(*job) for job in track(jobs, "Compiling kernels"))
    # LLVM's options are global, which rules out threads. A fork need not import TVM again.
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (jobs,))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # a worker takes no thread's lock
            results = pool.map(_compile_inherited, range(len(jobs)))
        return tuple(track(results, "Compiling kernels", len(jobs)))
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1


def _start_worker(jobs: Sequence[tuple[Mapping[str, Any], Llvm]]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it with no traceback
    _inherited.extend(jobs)


def _compile_inherited(number: int) -> bytes:
    return _compile(*_inherited[number])


def listing(functions: Mapping[str, Any], llvm: Llvm | None, form: str) -> str:
    """The kernels as "tir", or for an LLVM target as "ll" or "asm"."""
    if form == "tir" or llvm is None or not functions:
        return str(tvm.IRModule(dict(functions)).script())
    return str(_built(functions, llvm).inspect_source(form))


def _built(functions: Mapping[str, Any], llvm: Llvm) -> Any:
    target = _target(llvm)
    module = tvm.IRModule({s: f.with_attr("global_symbol", s) for s, f in functions.items()})
    module = tirx.transform.LowerIntrin()(tirx.transform.BindTarget(target)(module))
    return tvm.get_global_func("target.build.llvm")(module, target)


def _compile(functions: Mapping[str, Any], llvm: Llvm) -> bytes:
    built = _built(functions, llvm)
    with tempfile.TemporaryDirectory(prefix="hptq-") as folder:
        path = Path(folder) / "kernels.o"
        built.write_to_file(str(path))
        return path.read_bytes()


def _target(llvm: Llvm) -> tvm.target.Target:
    # TVM tells LLVM that two buffers never overlap, which views and in-place layers make untrue.
    options: dict[str, Any] = {"kind": "llvm", "cl-opt": ["-enable-tbaa=0"], "opt-level": 3}
    given = {"mtriple": llvm.triple, "mcpu": llvm.cpu, "mattr": list(llvm.attributes)}
    options |= {key: value for key, value in given.items() if value}
    if llvm.triple.endswith("hf"):
        options["mfloat-abi"] = "hard"
    try:
        return tvm.target.Target(options)
    except (ValueError, RuntimeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise HptqError(f"LLVM refuses the target's [llvm] table: {reason}. Correct it.") from error

"""Compiles TIR functions to object files that need no TVM runtime."""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import tvm
from tvm import tirx

from ...errors import HptqError, suggestion
from ...progress import track
from ...target import Llvm, is_aarch64

#: The split does not follow the number of cores, so that every machine gives the same bytes.
_FUNCTIONS_IN_AN_OBJECT = 6
_MOST_WORKERS = 8

_inherited: list[tuple[Mapping[str, Any], Llvm]] = []


def compile_objects(functions: Mapping[str, tirx.PrimFunc], llvm: Llvm) -> tuple[bytes, ...]:
    """`functions` is keyed by symbol."""
    _check(llvm)
    items, step = list(functions.items()), _FUNCTIONS_IN_AN_OBJECT
    jobs = [(dict(items[i : i + step]), llvm) for i in range(0, len(items), step)]
    if not jobs or sys.platform != "linux" or multiprocessing.current_process().daemon:
        return tuple(_compile(*job) for job in jobs)
    # LLVM's options are global, which rules out threads, and it aborts on some errors.
    # A fork need not import TVM again.
    workers = min(len(jobs), len(os.sched_getaffinity(0)), _MOST_WORKERS)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start_worker, (jobs,))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # a worker takes no thread's lock
            results = pool.map(_compile_inherited, range(len(jobs)))
        return tuple(track(results, "Compiling kernels", len(jobs)))
    except BrokenProcessPool:
        raise HptqError(
            "LLVM stopped while it compiled the kernels. Check that the target's [llvm] table has"
            " every feature that its `kernels` use, and that there is memory and disk to spare."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _check(llvm: Llvm) -> None:
    """LLVM would take a generic CPU for one that it does not know."""
    try:
        _built({}, Llvm(llvm.triple))  # the list of CPUs crashes on an unknown triple
    except (ValueError, RuntimeError):
        message = f"LLVM knows no triple {llvm.triple!r}. Correct the target's [llvm] table."
        raise HptqError(message) from None
    known = tvm.target.codegen.llvm_get_cpu_archlist(_target(Llvm(llvm.triple)))
    if llvm.cpu and llvm.cpu not in known:
        advice = suggestion(llvm.cpu, map(str, known))
        raise HptqError(f"LLVM knows no CPU {llvm.cpu!r}, in the target's [llvm] table. {advice}")


def _start_worker(jobs: Sequence[tuple[Mapping[str, Any], Llvm]]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it with no traceback
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _inherited.extend(jobs)


def _end_with_parent() -> None:
    """A worker whose parent was killed would wait for work for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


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
    # Android, Apple and Windows keep x18 for themselves, and a library may be linked for any.
    attributes = [*llvm.attributes, *["+reserve-x18"] * is_aarch64(llvm)]
    given = {"mtriple": llvm.triple, "mcpu": llvm.cpu, "mattr": attributes}
    options |= {key: value for key, value in given.items() if value}
    if llvm.triple.endswith("hf"):
        options["mfloat-abi"] = "hard"
    return tvm.target.Target(options)

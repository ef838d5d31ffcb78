"""Builds each kernel once for this CPU, and keeps it on disk for later processes."""

from __future__ import annotations

import hashlib
import inspect
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import tvm
import tvm_ffi
from tvm.target import Target, codegen

from ..target import cpu_features
from .kernel import Kernel, prim_func

_MAY_BE_HIDDEN = ("avx", "avx2", "fma", "avx512f", "sve", "sve2")


@cache
def host() -> Target:
    """This CPU, less what a virtual machine hides of it: LLVM goes by the model's name alone."""
    cpu, present = {"kind": "llvm", "mcpu": codegen.llvm_get_system_cpu()}, cpu_features()
    named = set(map(str, codegen.llvm_get_cpu_features(Target(cpu))))
    hidden = [f"-{name}" for name in _MAY_BE_HIDDEN if present and name in named - present]
    return Target({**cpu, "mattr": hidden} if hidden else cpu)


@cache
def vector_registers() -> tuple[int, int]:
    """The floats in one of the host's vector registers, and the number of those registers."""
    features = set(map(str, codegen.llvm_get_cpu_features(host())))
    if "avx512f" in features:
        return 16, 32
    if "avx" in features:
        return 8, 16
    return 4, (32 if "neon" in features else 16)


@cache
def registered(kernel: Kernel, **variant: Any) -> str:
    """The name by which the Relax VM can call this variant of a kernel."""
    name = "_".join(["hptq", kernel.__name__, *map(str, variant.values())])
    tvm_ffi.register_global_func(name, load(name, kernel, variant), override=True)
    return name


def load(name: str, kernel: Kernel, variant: dict[str, Any]) -> Any:
    """The kernel from the cache, or newly built. The cache only ever saves time: it may fail."""
    with suppress(OSError, RuntimeError, AttributeError):
        return tvm_ffi.load_module(str(_cached_path(name, kernel)))[name]
    module = tvm.tirx.build(prim_func(name, kernel, variant), host())
    with suppress(OSError, RuntimeError, subprocess.CalledProcessError):
        path = _cached_path(name, kernel)
        _write_library(module, path)
        return tvm_ffi.load_module(str(path))[name]
    return _keep(module)[name]


@cache
def _keep(module: Any) -> Any:
    """A function that was compiled in memory does not keep its module alive."""
    return module


def _cached_path(name: str, kernel: Kernel) -> Path:
    digest = hashlib.sha256(f"{tvm.__version__} {tvm_ffi.__version__} {host()}".encode())
    for function in (kernel, prim_func):
        digest.update(Path(inspect.getfile(function)).read_bytes())
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "hptq" / "kernels" / f"{name}-{digest.hexdigest()[:16]}.so"


def _write_library(module: Any, path: Path) -> None:
    """Link beside the destination and rename, so that no reader ever sees part of a file."""
    linker = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if linker is None:
        raise FileNotFoundError("no C compiler to link with")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        code, library = Path(folder, "kernel.o"), Path(folder, "kernel.so")
        module.write_to_file(str(code))
        command = [linker, "-shared", str(code), "-lm", "-o", str(library)]
        subprocess.run(command, check=True, capture_output=True)
        with library.open("rb") as file:
            os.fsync(file.fileno())
        library.replace(path)

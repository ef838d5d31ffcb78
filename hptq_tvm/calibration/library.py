"""Builds each kernel once for this CPU, and keeps it on disk for later processes."""

import hashlib
import inspect
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import tvm
import tvm_ffi
from tvm.target import Target, codegen

from ..backend import tir
from ..target import cpu_features

#: The type of each array that a kernel is given, or None where it is given an int.
Signature = tuple[str | None, ...]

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
def registered(kernel: Callable[..., None], types: Signature, **variant: Any) -> str:
    """The name by which the Relax VM can call this variant of a kernel."""
    name = f"hptq.{id(kernel)}.{types}.{variant}"
    tvm_ffi.register_global_func(name, load(kernel, types, variant), override=True)
    return name


def load(kernel: Callable[..., None], types: Signature, variant: dict[str, Any]) -> Any:
    """The kernel from the cache, or newly built. The cache only ever saves time: it may fail."""
    with suppress(OSError, RuntimeError, AttributeError):
        return tvm_ffi.load_module(str(_cached_path(kernel, types, variant)))["kernel"]
    parameters = [(dtype, None) if dtype else None for dtype in types]
    attributes = {"global_symbol": "kernel", "tirx.noalias": True}
    function = tir.packed_function(parameters, partial(kernel, **variant), attributes)
    module = tvm.tirx.build(function, host())
    with suppress(OSError, RuntimeError, subprocess.CalledProcessError):
        path = _cached_path(kernel, types, variant)
        _write_library(module, path)
        return tvm_ffi.load_module(str(path))["kernel"]
    return _keep(module)["kernel"]


@cache
def _keep(module: Any) -> Any:
    """A function that was compiled in memory does not keep its module alive."""
    return module


@cache
def _shared_source() -> bytes:
    """What any kernel may call, and what compiles it."""
    files = [*Path(__file__).parent.glob("*.py"), *Path(tir.__file__).parent.glob("*.py")]
    versions = f"{tvm.__version__} {tvm_ffi.__version__} {host()}"
    return b"".join([versions.encode(), *map(Path.read_bytes, sorted(files))])


def _cached_path(kernel: Callable[..., None], types: Signature, variant: dict[str, Any]) -> Path:
    if kernel.__closure__:
        raise OSError("the source of a closure does not settle what it writes")
    digest = hashlib.sha256(_shared_source() + Path(inspect.getfile(kernel)).read_bytes())
    digest.update(f"{kernel.__qualname__} {types} {variant}".encode())
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "hptq" / "kernels" / f"{kernel.__name__}-{digest.hexdigest()[:16]}.so"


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

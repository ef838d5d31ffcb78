"""Runs a file in LiteRT, which is kept in a process of its own.

Its kernels abort, or read past their buffers, on files that a compile must refuse with a message.
"""

import pickle
import subprocess
import sys
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array

#: The reference kernels are those of TensorFlow Lite Micro, and slow. The default delegate has
#: MediaPipe's operator, but rounds in ways of its own.
_KERNELS = ("BUILTIN_WITHOUT_DEFAULT_DELEGATES", "BUILTIN_REF", "BUILTIN")


class _Process:
    def __init__(self, *arguments: str) -> None:
        command = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("litert_process.py")),
            *arguments,
        ]
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        weakref.finalize(self, _end, self._child)

    def ask(self, *request: object) -> Any:
        assert self._child.stdin and self._child.stdout
        try:
            pickle.dump(request, self._child.stdin)
            self._child.stdin.flush()
            answer = pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            answer = "it crashed"
        if isinstance(answer, str):
            raise HptqError(f"LiteRT cannot run the file ({answer}).")
        return answer


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    with suppress(OSError), child:  # This closes its pipes, and waits for it.
        pass


class LiteRt:
    """`numbers` gives each tensor's place in the file."""

    def __init__(self, path: Path, numbers: Mapping[str, int]) -> None:
        self._path, self._numbers = path.resolve(), numbers
        self._process: _Process | None = None

    def run(
        self, steps: Iterable[Mapping[str, Array]], names: Sequence[str]
    ) -> Iterator[dict[str, Array]]:
        if find_spec("ai_edge_litert") is None:
            raise HptqError(
                "It is not installed: the package ai-edge-litert is not there for every system."
            )
        wanted = [self._numbers[name] for name in names]
        for number, sample in enumerate(steps):
            feed = {self._numbers[name]: np.asarray(values) for name, values in sample.items()}
            results = self._ask(feed, wanted, number == 0)
            yield {name: _widened(values) for name, values in zip(names, results, strict=True)}

    def _ask(self, *request: object) -> Any:
        if self._process:
            return self._process.ask(*request)
        errors = []
        for kernels in _KERNELS:
            try:
                answer = (process := _Process(str(self._path), kernels)).ask(*request)
            except HptqError as error:
                errors.append(error)
            else:
                self._process = process
                return answer
        raise errors[0]


def _widened(values: Array) -> Array:
    """In the types of the translation."""
    if values.dtype.kind == "f":
        return values.astype(np.float32, copy=False)
    return values.astype(np.int64) if values.dtype.itemsize > 2 else values

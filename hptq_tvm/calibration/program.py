"""A sequence of kernel calls, as a function of the Relax VM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tvm
import tvm_ffi
from tvm import relax

from ..ir import Array
from .kernel import Kernel
from .library import registered

_CACHE_LINE = 64


@dataclass(frozen=True, eq=False)
class Operand:
    """A float array that the program does not hold: its caller gives it with each run."""

    position: int


class Scratch:
    """The float array that every call may overwrite. It is as long as the longest request."""

    size = 1


Memory = Array | Operand | Scratch


def aligned(size: int) -> Array:
    """Floats that start on a cache line, so that no vector straddles two."""
    block = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -block.ctypes.data % _CACHE_LINE // 4
    return block[start : start + size]


class Program:
    """Every array is an argument of the VM function, so assembling one compiles nothing."""

    def __init__(self, operands: int = 0) -> None:
        self.operands = [Operand(position) for position in range(operands)]
        self._scratch = Scratch()
        self._calls: list[tuple[str, Sequence[Memory | int]]] = []

    def scratch(self, size: int) -> Scratch:
        self._scratch.size = max(self._scratch.size, size)
        return self._scratch

    def call(self, kernel: Kernel, *arguments: Memory | int, **variant: Any) -> None:
        self._calls.append((registered(kernel, **variant), arguments))

    def assemble(self) -> Callable[..., None]:
        """A function that takes a contiguous float32 array for each operand."""
        held = {
            id(argument): argument
            for _, arguments in self._calls
            for argument in arguments
            if isinstance(argument, np.ndarray | Scratch)
        }
        registers = {key: n for n, key in enumerate([*map(id, self.operands), *held])}
        builder = relax.ExecBuilder()
        with builder.function("main", num_inputs=len(registers)):
            for name, arguments in self._calls:
                encoded = [
                    builder.r(registers[id(a)]) if id(a) in registers else builder.imm(int(a))  # type: ignore[arg-type]
                    for a in arguments
                ]
                builder.emit_call(name, encoded)
            builder.emit_ret(builder.r(0))
        machine = relax.VirtualMachine(builder.get(), tvm.cpu())
        main = machine["main"]
        tensors = [_tensor(aligned(a.size) if isinstance(a, Scratch) else a) for a in held.values()]

        def run(*operands: Array, _machine: object = machine) -> None:
            main(*map(_tensor, operands), *tensors)

        return run


def _tensor(array: Array) -> Any:
    # Only the versioned protocol can lend a read-only array, as the IR's are.
    return tvm_ffi.from_dlpack(array.reshape(-1).__dlpack__(max_version=(1, 0)))

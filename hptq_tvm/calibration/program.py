"""A sequence of kernel calls, which runs on the Relax VM."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ..ir import Array, Shape, as_list

_CACHE_LINE = 64


@dataclass(eq=False)
class Allocation:
    """A float array that exists only while a program runs."""

    size: int = 1


@dataclass(frozen=True)
class Buffer:
    """A tensor's shape, and the floats that hold it."""

    memory: Array | Allocation
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def period(self) -> int:
        """Whole pixels that make a loop long enough to vectorize, however few the channels."""
        channels = self.shape[2]
        return min(self.size, channels * -(-256 // channels))


@dataclass(frozen=True)
class KernelCall:
    function: Callable[..., None]
    arguments: Sequence[Array | Allocation | int]
    #: The keyword arguments of a TIR kernel. With None, the function takes numpy arrays.
    variant: Mapping[str, Any] | None


def aligned(size: int) -> Array:
    """Floats that start on a cache line, so that no vector straddles two."""
    block = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -block.ctypes.data % _CACHE_LINE // 4
    return block[start : start + size]


class FloatProgram:
    """Every array is an argument of the VM function, so assembling one compiles nothing."""

    def __init__(self, shapes: Sequence[Shape] = ()) -> None:
        #: The buffers whose arrays the caller gives with each run.
        self.parameters = [self.temporary(shape) for shape in shapes]
        self.calls: list[KernelCall] = []
        self._scratch = Allocation()

    def temporary(self, shape: Shape) -> Buffer:
        return Buffer(Allocation(math.prod(shape)), shape)

    def scratch(self, shape: Shape) -> Buffer:
        """A buffer in the one array that all nodes share. A node can use only one at a time."""
        self._scratch.size = max(self._scratch.size, math.prod(shape))
        return Buffer(self._scratch, shape)

    def call(
        self, kernel: Callable[..., None], *arguments: Buffer | Array | int, **variant: Any
    ) -> None:
        """The kernel gets a flat `tir.Pointer` for each buffer and array, and int32 for ints."""
        given = [x.memory if isinstance(x, Buffer) else x for x in arguments]
        self.calls.append(KernelCall(kernel, given, variant))

    def call_numpy(
        self, function: Callable[..., Any], buffers: Sequence[Buffer], read: int
    ) -> None:
        """The function takes the first `read` of the buffers, and returns the others' values."""

        def step(*flat: Array) -> None:
            arrays = [a[: x.size].reshape(x.shape) for a, x in zip(flat, buffers, strict=True)]
            with np.errstate(all="ignore"):  # Calibration itself reports what is not finite.
                results = as_list(function(*(array.copy() for array in arrays[:read])))
            for array, result in zip(arrays[read:], results, strict=True):
                array[:] = result

        self.calls.append(KernelCall(step, [x.memory for x in buffers], None))

    def assemble(self, *bound: Array) -> Callable[..., None]:
        """A function that takes a contiguous float32 array for each parameter.

        If those arrays are `bound` here, it takes none, and a call costs less.
        """
        given = [id(buffer.memory) for buffer in self.parameters]
        used = {id(x): x for call in self.calls for x in call.arguments}
        held = {
            key: aligned(x.size) if isinstance(x, Allocation) else x.reshape(-1)
            for key, x in used.items()
            if isinstance(x, Allocation | np.ndarray) and key not in given
        }
        held |= {key: array.reshape(-1) for key, array in zip(given, bound, strict=False)}
        given = given[len(bound) :]
        steps: list[Callable[[Sequence[Array]], None]] = []
        for in_numpy, calls in groupby(self.calls, lambda call: call.variant is None):
            make = _in_numpy if in_numpy else _on_the_machine
            steps.append(make(list(calls), given, held))

        def run(*arrays: Array) -> None:
            flat = [array.reshape(-1) for array in arrays]
            for step in steps:
                step(flat)

        return run


def _in_numpy(
    calls: Sequence[KernelCall], given: Sequence[int], held: Mapping[int, Array]
) -> Callable[[Sequence[Array]], None]:
    def step(arrays: Sequence[Array]) -> None:
        known = {**held, **dict(zip(given, arrays, strict=True))}
        for call in calls:
            call.function(*(known[id(x)] for x in call.arguments))

    return step


def _on_the_machine(
    calls: Sequence[KernelCall], given: Sequence[int], held: Mapping[int, Array]
) -> Callable[[Sequence[Array]], None]:
    import tvm
    import tvm_ffi
    from tvm import relax

    from .library import registered

    def tensor(array: Array) -> Any:
        # Only the versioned protocol can lend a read-only array, as the IR's are.
        return tvm_ffi.from_dlpack(array.__dlpack__(max_version=(1, 0)))

    own = {id(x): held[id(x)] for call in calls for x in call.arguments if id(x) in held}
    used = {id(x) for call in calls for x in call.arguments}
    passed = {key: number for number, key in enumerate(given) if key in used}
    registers = {key: number for number, key in enumerate([*passed, *own])}
    builder = relax.ExecBuilder()
    with builder.function("main", num_inputs=len(registers)):
        for call in calls:
            types = tuple(map(element_type, call.arguments))
            encoded = [
                builder.r(registers[id(x)]) if dtype else builder.imm(int(x))  # type: ignore[arg-type]
                for x, dtype in zip(call.arguments, types, strict=True)
            ]
            builder.emit_call(registered(call.function, types, **(call.variant or {})), encoded)
        builder.emit_ret(builder.r(0))
    machine = relax.VirtualMachine(builder.get(), tvm.cpu())
    main, tensors = machine["main"], list(map(tensor, own.values()))

    def step(arrays: Sequence[Array], _keep_alive: object = machine) -> None:
        main(*(tensor(arrays[number]) for number in passed.values()), *tensors)

    return step


def element_type(argument: Array | Allocation | int) -> str | None:
    """The type of an array's elements, or None for an int."""
    if isinstance(argument, np.ndarray):
        return argument.dtype.name
    return "float32" if isinstance(argument, Allocation) else None

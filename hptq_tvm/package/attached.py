"""Runs a package on a board that is attached to a serial port."""

from __future__ import annotations

import statistics
import struct
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..backend import self_test_steps
from ..errors import HptqError, warn
from ..ir import Array
from .harness import slowest_seconds
from .serial_line import PROTOCOL, SerialLine, WasReset

if TYPE_CHECKING:
    from .package import Package

_Result = TypeVar("_Result")
#: A board that resets so often, and gets no further between, does so because of the work.
_MOST_RESETS = 5
_SHOWN_DIGITS = 12
_SLOWEST_CHECKSUM = 10_000  # bytes a second, at a clock of about 1 MHz
_SELF_TEST_FAILURES = {
    1: "its constants are damaged. Flash it again, and check the linker script",
    2: "it computes a wrong answer. Check the arena's size and alignment, and the stack's size",
}


class AttachedBoard:
    def __init__(self, package: Package, line: SerialLine) -> None:
        self._package, self._graph, self._line = package, package.graph, line
        self._seconds = slowest_seconds(package.graph)
        self._cycles: list[int] = []
        self._microseconds: list[int] = []
        #: The inputs of the stream so far, which a board that was reset must be given again.
        self._stream: list[Mapping[str, Array]] = []
        self._greet()
        self._surviving(self._self_test)

    def run(self, starts: bool, codes: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs' codes for one sample, which may start a stream."""
        if starts or not self._graph.streams:
            self._stream.clear()
        outputs = self._surviving(lambda: self._step(codes, not self._stream))
        self._stream.append(codes)
        return outputs

    def figures(self) -> dict[str, float]:
        """The median of each figure that the board could count for every sample."""
        found: dict[str, float] = {}
        if all(self._cycles):
            found["cycles"] = statistics.median_low(self._cycles)
        if any(self._microseconds):
            found["latency_ms"] = statistics.median(self._microseconds) / 1000
        if not found:
            name = self._package.manifest["name"]
            warn(
                f"The board could not time the model. Give {name}_serial_begin a clock, or call"
                f" {name}_serial_systick from the handler of SysTick."
            )
        return found

    def _surviving(self, action: Callable[[], _Result]) -> _Result:
        for resets in range(_MOST_RESETS):
            try:
                if resets:
                    self._greet()
                    self._replay(self._stream)
                return action()
            except WasReset:
                continue
        raise HptqError(
            f"{self._line.device}: the board keeps resetting. Check its watchdog, its power, and"
            " that its stack is large enough."
        )

    def _replay(self, stream: Iterable[Mapping[str, Array]]) -> None:
        for number, codes in enumerate(stream):
            self._compute(codes, number == 0)

    def _greet(self) -> None:
        package, device = self._package, self._line.device
        protocol, found, name, target = [*self._line.greet().split(" ", 3), "", "", ""][:4]
        if protocol != str(PROTOCOL):
            raise HptqError(f"{device}: the firmware is from a newer hptq. Upgrade hptq.")
        wanted = package.manifest["files"][f"{package.manifest['name']}.ir"]
        if (found, target) != (wanted, package.target.name):
            raise HptqError(
                f"{device}: the firmware holds the model {name!r} with the hash"
                f" {found[:_SHOWN_DIGITS]}, for {target!r}. {package.path} has the hash"
                f" {wanted[:_SHOWN_DIGITS]}, for {package.target.name!r}. Build the firmware with"
                " this package, and flash it."
            )

    def _self_test(self) -> None:
        checksum = self._package.manifest["sizes"]["constant_bytes"] / _SLOWEST_CHECKSUM
        seconds = checksum + self_test_steps(self._graph) * self._seconds
        answer = self._line.ask(b"T", seconds=seconds)
        if failure := struct.unpack("<2I", answer)[0]:
            cause = _SELF_TEST_FAILURES.get(failure, f"it gives the code {failure}")
            raise HptqError(f"{self._line.device}: the board fails its self-test: {cause}.")

    def _compute(self, codes: Mapping[str, Array], starts: bool) -> tuple[int, int]:
        for number, port in enumerate(self._graph.plain_inputs):
            self._line.write(number, codes[port.tensor].tobytes())
        cycles, microseconds = struct.unpack("<2I", self._line.ask(b"G", starts, self._seconds))
        return cycles, microseconds

    def _step(self, codes: Mapping[str, Array], starts: bool) -> dict[str, Array]:
        graph, (cycles, microseconds), outputs = self._graph, self._compute(codes, starts), {}
        for number, port in enumerate(graph.plain_outputs, len(graph.plain_inputs)):
            x = graph[port.tensor]
            data = self._line.read(number, x.nbytes)
            outputs[x.name] = np.frombuffer(data, x.grid.dtype).reshape(x.shape)
        self._cycles.append(cycles)
        self._microseconds.append(microseconds)
        return outputs

"""Builds harness.c with a package and a board, runs it, and reads what it wrote."""

from __future__ import annotations

import signal
import statistics
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plugins
from ..errors import HptqError
from ..ir import Array, Graph
from ..target import Board, Target, missing_features
from .project import source_folder
from .tools import CannotRun, Tools, compiler_of, excerpt, require

if TYPE_CHECKING:
    from .package import Package

#: The timeout assumes this many MACs or elements a second, below any emulator's or board's speed.
_SLOWEST_RATE = 500_000
_START_SECONDS = 120  # the least timeout: more spares a busy machine, less shows a hang sooner
#: poll() takes its timeout as a signed 32-bit count of milliseconds, which ends at 2,147,483 s.
_LONGEST_SECONDS = 2_000_000
_PROGRAM = "program.exe"  # Windows needs the suffix, and its compilers add it.


def slowest_seconds(graph: Graph) -> float:
    """No call of the model takes longer."""
    return (graph.macs() + sum(tensor.size for tensor in graph.tensors.values())) / _SLOWEST_RATE


def board_for(target: Target, package: Path) -> Board:
    """Raises `CannotRun` if this machine lacks anything that it takes to run the package."""
    if "kind" not in target.runner:
        raise CannotRun(
            f"Target {target.name!r} has no runner. Run the integer reference (--reference), or"
            " give its descriptor a [runner] table."
        )
    board: Board = plugins.find("hptq_runners", target.runner["kind"], "runner")(target)
    if board.launcher:
        require(board.launcher[0], board.packages, target)
    elif missing := missing_features(target):
        raise CannotRun(
            f"{package}: built for target {target.name!r}, but this computer lacks"
            f" {', '.join(missing)}. Compile it again here, or run the integer reference"
            " (--reference)."
        )
    compiler_of(target)
    return board


class Harness:
    """Builds and runs the program for one package, in an empty folder."""

    def __init__(self, package: Package, folder: Path, threads: int) -> None:
        self._package, self._manifest = package.path.absolute(), package.manifest
        self._sources = self._package / source_folder(self._manifest.get("layout", "plain"))
        self._graph, self._target = package.graph, package.target
        self._folder, self._threads, self._samples = folder, threads, 0
        self._board = board_for(package.target, package.path)
        self._tools = Tools(package.target, folder)
        self._counts = self._board.clock == "instructions"

    def feed(self, inputs: Iterable[tuple[bool, Mapping[str, Array]]]) -> None:
        """Each sample's codes come after whether it starts a sequence."""
        with (self._folder / "input.bin").open("wb") as file:
            for starts, codes in inputs:
                file.write(bytes([starts]) if self._graph.streams else b"")
                file.writelines(codes[port.tensor].tobytes() for port in self._graph.plain_inputs)
                self._samples += 1

    def run(self, repeat: int, object_file: bytes | None) -> tuple[dict[str, float], int]:
        """Run the samples that were fed. Return the speed of a call, and its bytes of stack."""
        name = self._manifest["name"]
        model = self._sources / (f"lib{name}.a" if self._target.llvm else f"{name}.c")
        if object_file:
            model = self._folder / "model.o"
            model.write_bytes(object_file)
        # A count of instructions is exact, so it needs no repeats and no warm-up.
        stack, first, *calls = self._execute([model], self._samples, 0 if self._counts else repeat)
        return self._speed(statistics.median(calls or [first])), stack

    def outputs(self) -> Iterator[dict[str, Array]]:
        """The codes that the last `run` gave for each sample."""
        tensors = [self._graph[port.tensor] for port in self._graph.plain_outputs]
        with (self._folder / "output.bin").open("rb") as file:
            for _ in range(self._samples):
                yield {
                    x.name: np.frombuffer(file.read(x.nbytes), x.grid.dtype).reshape(x.shape)
                    for x in tensors
                }

    def profile(self, repeat: int) -> Iterator[dict[str, Any]]:
        """Yield each layer with its median speed, from a second build whose driver reports it."""
        name, layers = self._manifest["name"], self._manifest["layers"]
        model: list[str | Path] = [f"-D{name.upper()}_TRACE", self._sources / f"{name}.c"]
        model += [self._package / f"lib{name}.a"] if self._target.llvm else []
        words = self._execute(model, 1, 1 if self._counts else repeat, len(layers))
        records = np.reshape(words[2:], (-1, 1 + len(layers)))
        medians = np.median(records[:, 1:], axis=0).clip(0).tolist()
        per_mac = "instructions_per_mac" if self._counts else "ns_per_mac"
        for layer, ticks in zip(layers, medians, strict=True):
            rate = ticks / layer["macs"] if layer["macs"] else None
            yield {**layer, **self._speed(ticks), per_mac: rate}

    def _speed(self, ticks: float) -> dict[str, float]:
        return {"instructions": round(ticks)} if self._counts else {"latency_ms": ticks / 1e6}

    def _execute(
        self, model: list[str | Path], samples: int, calls: int, layers: int = 0
    ) -> list[int]:
        """Build and start the program. Returns the words that follow the outputs."""
        (self._folder / "hptq_run.h").write_text(self._settings(samples, calls, layers), "utf-8")
        for source in (files(__package__) / "harness.c", files("hptq_tvm.target") / "hptq_board.h"):
            (self._folder / source.name).write_bytes(source.read_bytes())
        sources = ["-I.", "-iquote", self._sources, "harness.c", *self._board.sources, *model]
        self._tools.cc(*sources, "-o", _PROGRAM, "-DHPTQ_NO_SELF_TEST", *self._board.flags)
        output = self._folder / "output.bin"
        output.unlink(missing_ok=True)
        self._start(samples + calls)
        start = samples * sum(port["bytes"] for port in self._manifest["outputs"])
        if not output.exists() or output.stat().st_size != start + 8 * (2 + calls * (1 + layers)):
            raise self._failure("it ended before it had written all its results")
        return np.fromfile(output, "<i8", offset=start).tolist()

    def _settings(self, samples: int, calls: int, layers: int) -> str:
        name, sizes = self._manifest["name"], self._manifest["sizes"]

        def table(role: str) -> str:
            ports = (f", {{{p['arena_offset']}, {p['bytes']}}}" for p in self._manifest[role])
            return "{{0, 0}" + "".join(ports) + "}"

        verb = "step" if self._graph.streams else "run"
        macros = {
            "INPUTS": table("inputs"),
            "OUTPUTS": table("outputs"),
            "ARENA_BYTES": sizes["arena_bytes"] + (self._threads - 1) * sizes["thread_bytes"],
            "ALIGNED": f"{name.upper()}_ALIGNED({name.upper()}_ARENA_ALIGNMENT)",
            "STATE_BYTES": sizes.get("state_bytes", 0),
            "RESET": f"{name}_reset",
            "SERIAL": f"{name}_{verb}",
            "PARALLEL": f"{name}_{verb}_parallel",
            "TRACE": f"{name}_trace",
            "THREADS": self._threads,
            "SAMPLES": samples,
            "TIMED_CALLS": calls,
            "TRACED_LAYERS": layers,
        }
        lines = [f"#define HARNESS_{key} {value}\n" for key, value in macros.items()]
        return "".join([f'#include "{name}.h"\n', *lines])

    def _start(self, calls: int) -> None:
        seconds = min(_START_SECONDS + int(calls * slowest_seconds(self._graph)), _LONGEST_SECONDS)
        try:
            done = subprocess.run(
                [*self._board.launcher, self._folder / _PROGRAM],
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise self._failure(f"it was still running after {seconds} seconds") from None
        if done.returncode < 0:
            reason = signal.strsignal(-done.returncode)
            raise self._failure(f"a signal ended it ({reason})", done.stdout)
        if done.returncode:
            raise self._failure(f"it exited with status {done.returncode}", done.stdout)

    def _failure(self, what: str, output: str = "") -> HptqError:
        return HptqError(
            f"{self._package}: the program failed on target {self._target.name!r}: {what}."
            f"{excerpt(output)}\nCheck that the descriptor's flags, kernels and runner are for one"
            " processor. The integer reference (--reference) needs none of them."
        )

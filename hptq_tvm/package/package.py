"""A package on disk, and what running it gives."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, starmap
from pathlib import Path
from typing import Any

import numpy as np

from .. import ir
from .. import reference as numpy_reference
from ..calibration.runs import runs_of
from ..data import Samples
from ..errors import HptqError
from ..ir import Array
from ..progress import track
from ..target import Target, from_dict
from . import manifest as manifests
from .attached import AttachedBoard
from .clipping import warn_of_clipping
from .harness import Harness
from .manifest import Manifest
from .project import source_folder
from .serial_line import BAUD, opened
from .tools import workspace

_MOST_THREADS = 256  # the size of the native board's table of workers
_MOST_REPEATS = 1_000_000  # every call's time is written to a file and read back

Codes = Mapping[str, Array]


@dataclass(frozen=True)
class RunResult:
    #: Floats, or integers for classes, by their names in the model. Axis 0 counts the samples.
    #: For a model with state it counts the sequences, and axis 1 their steps. A sequence that is
    #: shorter than the longest is filled up with NaN, or with -1.
    outputs: dict[str, Array]
    #: What applies of `latency_ms`, `instructions`, `cycles`, `flash_bytes`, `ram_bytes` and
    #: `stack_bytes`.
    figures: dict[str, float]
    #: If profiled: the manifest's layers, with `latency_ms` and `ns_per_mac`, or with
    #: `instructions` and `instructions_per_mac`. A layer without MACs has None for the second.
    layers: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Package:
    """A compiled model in its folder, as `write` or `load` returns it."""

    path: Path
    manifest: Manifest = field(repr=False)
    graph: ir.Graph = field(repr=False)
    target: Target = field(repr=False)
    _object_file: bytes | None = field(default=None, repr=False)

    def run(
        self,
        samples: Samples | Sequence[Mapping[str, Array]],
        *,
        reference: bool = False,
        threads: int = 1,
        repeat: int = 1,
        profile: bool = False,
        port: str | os.PathLike[str] | None = None,
        baud: int = BAUD,
    ) -> RunResult:
        """Quantize the samples, run the generated code or the `reference`, and dequantize.

        For a model with state, samples that are a plain list are the steps of one sequence. With a
        `port`, the code runs on the board at that serial port.
        """
        if port is not None and (reference or profile or threads > 1 or repeat > 1):
            raise HptqError(
                "A board runs each sample once, and whole. With --port, leave out --reference,"
                " --profile, --threads and --repeat."
            )
        self._check_options(len(samples), reference, threads, repeat, profile)
        graph, sizes = self.graph, self.manifest["sizes"]
        warn_of_clipping(graph, samples)
        lengths = [len(run) for run in runs_of(samples, graph.streams)]
        tracked = iter(track(samples, "Running samples", len(samples)))
        given = [port.name for port in graph.plain_inputs]
        runs = (({k: x[k] for k in given} for x in islice(tracked, length)) for length in lengths)
        figures = {key: sizes[key] for key in ("flash_bytes", "ram_bytes")}
        if reference:
            traces = (codes for run in runs for codes in numpy_reference.trace_steps(graph, run))
            return RunResult(self._stacked(traces, lengths), figures)
        steps = (pair for run in runs for pair in enumerate(run))
        feeds = ((n == 0, numpy_reference.quantize_inputs(graph, x)) for n, x in steps)
        if port is not None:
            with opened(port, baud) as line:
                board = AttachedBoard(self, line)
                outputs = self._stacked(starmap(board.run, feeds), lengths)
            return RunResult(outputs, {**board.figures(), **figures})
        figures["ram_bytes"] += (threads - 1) * sizes["thread_bytes"]
        with workspace() as folder:
            harness = Harness(self, folder, threads)
            harness.feed(feeds)
            speed, stack_bytes = harness.run(repeat, self._object_file)
            outputs = self._stacked(harness.outputs(), lengths)
            layers = list(harness.profile(repeat)) if profile else []
        return RunResult(outputs, {**speed, **figures, "stack_bytes": stack_bytes}, layers)

    def _check_options(
        self, count: int, reference: bool, threads: int, repeat: int, profile: bool
    ) -> None:
        if not count:
            raise HptqError("There are no samples to run. Give at least one.")
        if not 1 <= threads <= _MOST_THREADS:
            raise HptqError(f"threads is {threads}. Give a number from 1 to {_MOST_THREADS}.")
        if not 1 <= repeat <= _MOST_REPEATS:
            raise HptqError(f"repeat is {repeat}. Give a number from 1 to {_MOST_REPEATS:,}.")
        if reference and profile:
            raise HptqError("A profile measures the generated code. Leave out the reference.")
        if threads > 1 and not reference and not self.target.threads:
            raise HptqError(
                f"Target {self.target.name!r} runs on one thread. Ask for one, or compile for a"
                " target whose descriptor has `threads = true`."
            )

    def _type_of(self, port: ir.Port) -> str:
        is_class = self.graph.index_count(port.tensor) and port.scale is port.offset is None
        return "int64" if is_class else "float32"

    def _stacked(self, results: Iterable[Codes], lengths: Sequence[int]) -> dict[str, Array]:
        outputs = {}
        for port in self.graph.plain_outputs:
            kind, shape = self._type_of(port), (len(lengths), max(lengths), *port.shape)
            outputs[port.name] = np.full(shape, -1 if kind == "int64" else np.nan, kind)
        places = ((run, step) for run, length in enumerate(lengths) for step in range(length))
        for codes, place in zip(results, places, strict=True):
            for name, value in numpy_reference.dequantize_outputs(self.graph, codes).items():
                outputs[name][place] = value.reshape(outputs[name].shape[2:])
        return outputs if self.graph.streams else {name: x[0] for name, x in outputs.items()}


def load(path: str | os.PathLike[str]) -> Package:
    """Open a package, and check that what `run` uses of it is as hptq wrote it."""
    folder = Path(path)
    try:
        manifest = manifests.read(folder)
        name, target = manifest["name"], from_dict(manifest["target"], folder / manifests.FILE)
        source = source_folder(manifest.get("layout", "plain")) + name
        files = [f"{source}.h", f"{source}.c", f"{name}.ir", *[f"lib{name}.a"] * bool(target.llvm)]
        for file in files:
            if not (folder / file).is_file():
                raise manifests.damaged(folder, f"{file} is missing")
            if manifests.file_hash(folder / file) != manifest["files"][file]:
                raise manifests.damaged(folder, f"{file} has been edited or cut short")
    except (KeyError, TypeError) as error:
        raise manifests.damaged(folder, f"{manifests.FILE} is incomplete") from error
    except OSError as error:
        raise HptqError(f"{error.filename}: cannot read it: {error.strerror}.") from error
    return Package(folder, manifest, ir.load(folder / f"{name}.ir"), target)

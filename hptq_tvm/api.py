"""The Python API. Each command of `hptq` is a thin call of one function here."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from . import driver
from . import package as packages
from .data import PictureRecipe, SampleSource, SoundRecipe
from .driver import Options
from .errors import recorded_warnings, warn
from .evaluation import Evaluation, compare
from .export import to_onnx
from .files import replacing
from .ir import Graph
from .package import Package, RunResult
from .pipeline import Instruments, calibrating_on, run_passes
from .report import render
from .target import Target, load_target

if TYPE_CHECKING:
    from onnx import ModelProto


__all__ = [
    "Instruments", "Options", "Package", "PictureRecipe", "RunResult", "SoundRecipe", "compile",
    "dump_code", "evaluate", "export", "load", "optimize", "run",
]  # fmt: skip

_Path = str | os.PathLike[str]


def compile(
    model: _Path | ModelProto | Graph,
    calibration: SampleSource | None = None,
    *,
    output: _Path,
    target: _Path | Target = "host",
    name: str | None = None,
    options: Options | None = None,
    instruments: Instruments | None = None,
    format: str = "plain",
    classes: _Path | Sequence[str] | None = None,
) -> Package:
    """Quantize a model, and write the package for a target to the folder `output`.

    `model` is ONNX, TFLite, or IR from `optimize`. A fully quantized file needs no `calibration`,
    nor does IR once no pass is left that reads samples. `name` starts every name of the C API, and
    comes from the model's file name. `format` lays the package out for an ecosystem, such as
    "arduino". `classes` is a file or a list of names, in the order of the outputs.
    """
    resolved = load_target(target)
    options = driver.within_flash(options or Options(), resolved)
    resolved = replace(resolved, flash=options.max_flash)
    packages.check_destination(output)
    packages.check_format(format, resolved)
    graph, samples, source = driver.read_source(model, calibration, options)
    names = packages.classes_of(graph, classes)
    passes = driver.plan_passes(graph, options, calibration is not None, finish=True)
    graph = driver.with_settings(graph, options, passes)
    with calibrating_on(samples), driver.measuring_against(source):
        return driver.build_package(
            graph, passes, resolved, name, output, instruments, format, names
        )


def optimize(
    model: _Path | ModelProto | Graph,
    calibration: SampleSource | None = None,
    *,
    target: _Path | Target = "host",
    options: Options | None = None,
    instruments: Instruments | None = None,
) -> Graph:
    """Import a model or load IR, and run just the passes that `options` asks for.

    Of the `target`, only its flash matters here. `hptq_tvm.ir` prints the result, saves it, or
    makes a Relax module of it.
    """
    options = driver.within_flash(options or Options(), load_target(target))
    graph, samples, source = driver.read_source(model, calibration, options)
    passes = driver.plan_passes(graph, options, calibration is not None, finish=False)
    with calibrating_on(samples), driver.measuring_against(source):
        return run_passes(driver.with_settings(graph, options, passes), passes, instruments)


def load(folder: _Path) -> Package:
    """Open a package, and check that it is whole."""
    return packages.load(folder)


def run(
    package: _Path | Package,
    inputs: SampleSource,
    *,
    reference: bool = False,
    threads: int = 1,
    repeat: int = 1,
    profile: bool = False,
    port: _Path | None = None,
    baud: int = packages.BAUD,
) -> RunResult:
    """Quantize float inputs, run the generated code on them, and dequantize its outputs.

    Code for another instruction set runs under QEMU. `reference` runs the numpy definition instead,
    and `port` names the serial port of a board whose firmware holds the package.
    """
    opened = _opened(package)
    samples = driver.samples_for(opened.graph, inputs)
    return opened.run(
        samples,
        reference=reference,
        threads=threads,
        repeat=repeat,
        profile=profile,
        port=port,
        baud=baud,
    )


def evaluate(
    package: _Path | Package,
    model: _Path | ModelProto,
    inputs: SampleSource,
    *,
    labels: Any = None,
    classes: _Path | Sequence[str] | None = None,
    metrics: Sequence[str] = (),
    decoder: str | None = None,
    reference: bool = False,
    report: _Path | None = None,
    input_shapes: Mapping[str, Sequence[int]] | None = None,
    port: _Path | None = None,
    baud: int = packages.BAUD,
) -> Evaluation:
    """Compare a package with the float model that it was compiled from.

    `labels` is a file or an array; by default they come with the samples, or else the float
    model's answers serve, as they do with `labels=False`. `classes` is a file or a list of names,
    in the order of the outputs. `report` is where to write the HTML report. Repeat here the
    `input_shapes` that replaced fixed ones of the model. Where this machine cannot run the
    package's code and no `port` is given, the reference stands in, with a warning.
    """
    opened = _opened(package)
    source = driver.source_of(opened.graph, model, input_shapes)
    with recorded_warnings() as warned:
        reference = reference or (port is None and not _can_run(opened))
        result = compare(
            opened.graph,
            source,
            driver.samples_for(opened.graph, inputs),
            lambda samples: opened.run(samples, reference=reference, port=port, baud=baud).outputs,
            labels,
            metrics,
            decoder,
            classes,
        )
    result = replace(result, warnings=tuple(warned))
    if report is not None:
        with replacing(report) as file:
            file.write_text(render(opened.graph, opened.manifest, result), "utf-8")
    return result


def export(package: _Path | Package, output: _Path) -> None:
    """Write a package's quantized model as standard QDQ ONNX."""
    graph = _opened(package).graph
    model = to_onnx(graph, types=driver.kept_types(graph))
    with replacing(output) as file:
        file.write_bytes(model.SerializeToString())


def dump_code(graph: Graph, form: str, target: _Path | Target = "host") -> str:
    """A graph as "ir" or "relax", or the code of an integer graph as "tir", "c", "ll" or "asm"."""
    return driver.dump(graph, form, load_target(target))


def _can_run(package: Package) -> bool:
    try:
        packages.board_for(package.target, package.path)
    except packages.CannotRun as error:
        warn(f"These results are the integer reference's, which the generated code equals. {error}")
        return False
    return True


def _opened(package: _Path | Package) -> Package:
    return package if isinstance(package, Package) else load(package)

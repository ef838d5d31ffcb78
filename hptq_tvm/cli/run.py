"""`hptq run`."""

import json
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np

from .. import api
from ..errors import HptqError, HptqWarning
from ..files import replacing, write_arrays
from ..ir import Array, Graph
from . import flags, values
from .terminal import console, printable, say, table

_FIGURES = {
    "latency_ms": "latency       {:.4g} ms",
    "instructions": "instructions  {:,} (under QEMU; not cycles)",
    "cycles": "cycles        {:,}",
    "flash_bytes": "flash         {:,} bytes",
    "ram_bytes": "RAM           {:,} bytes",
    "stack_bytes": "stack         {:,} bytes",
}


def command(parser: ArgumentParser) -> None:
    """Run a package's generated code on samples, here, under QEMU, or on a board."""
    add = parser.add_argument
    add("package", metavar="DIR", help="a package that `hptq compile` wrote")
    add("-i", "--inputs", metavar="DATA", help="arrays, a table, sound, a picture or a folder")
    add("--fill-mode", choices=["zeros", "ones", "random"], help="make up one sample instead")
    add("-o", "--outputs", "--output", metavar="FILE", help="an .npz for the float outputs")
    add("--reference", action="store_true", help="run the numpy reference, not the generated code")
    add("--threads", type=values.count, default=1, metavar="N", help="on CPUs; default: 1")
    add("--repeat", type=values.count, default=1, metavar="N", help="time the median of N calls")
    add(
        "--print-time", action="store_true", help="print the latency or instructions, and the sizes"
    )
    add(
        "--print-top", type=values.count, metavar="N", help="print each sample's N greatest outputs"
    )
    add("--profile", action="store_true", help="print each layer's time or instructions")
    add("--json", action="store_true", help="print the figures as one JSON object")
    flags.add_port_flags(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    package = api.load(arguments.package)
    inputs = arguments.inputs
    if inputs is None:
        inputs = _synthetic_sample(package.graph, arguments.fill_mode)
    with warnings.catch_warnings():
        if arguments.inputs is None:  # A made-up sample is not expected to be like real ones.
            warnings.simplefilter("ignore", HptqWarning)
        result = api.run(
            package,
            inputs,
            reference=arguments.reference,
            threads=arguments.threads,
            repeat=arguments.repeat,
            profile=arguments.profile,
            port=arguments.port,
            baud=arguments.baud,
        )
    if arguments.outputs:
        with replacing(arguments.outputs) as file:
            write_arrays(file, result.outputs, {})
        say("", "", f"Wrote {arguments.outputs}")
    stream = sys.stderr if arguments.json else sys.stdout
    if arguments.print_top:
        _print_top(result.outputs, package, arguments.print_top, stream)
    if arguments.json:
        print(json.dumps(result.figures | ({"layers": result.layers} if arguments.profile else {})))
        return
    if arguments.profile:
        _print_profile(result.layers)
    if arguments.print_time or not (arguments.outputs or arguments.print_top or arguments.profile):
        for key, form in _FIGURES.items():
            if key in result.figures:
                print(form.format(result.figures[key]))


def _synthetic_sample(graph: Graph, mode: str | None) -> list[dict[str, Array]]:
    """Make up one sample for `--fill-mode`. Random values span the range of each input."""
    if mode is None:
        raise HptqError("Give samples with -i DATA, or make one up with --fill-mode random.")
    rng, sample = np.random.default_rng(0), {}
    for port in graph.plain_inputs:
        tensor = graph[port.tensor]
        codes = rng.integers(tensor.grid.lowest, tensor.grid.highest, tensor.shape, endpoint=True)
        random = port.from_tensor(tensor.grid.decode(codes))
        sample[port.name] = random if mode == "random" else np.full_like(random, mode == "ones")
    return [{name: x[None] for name, x in sample.items()} if graph.streams else sample]


def _print_top(
    outputs: Mapping[str, Array], package: api.Package, count: int, stream: TextIO
) -> None:
    """The first axes of an output count the samples, or the sequences and their steps."""
    axes, classes = 1 + package.graph.streams, package.manifest.get("classes", ())
    place = "sample {}" if axes == 1 else "sequence {}, step {}"
    for name, samples in outputs.items():
        for index in np.ndindex(samples.shape[:axes]):
            if np.isnan(sample := samples[index].ravel()).all():
                continue  # This sequence has ended.
            top = np.argsort(-sample, kind="stable")[:count]
            names = classes if len(classes) == sample.size else range(sample.size)
            listed = printable("  ".join(f"{names[n]} ({sample[n]:.4g})" for n in top))
            print(f"{printable(name)}, {place.format(*index)}: {listed}", file=stream)


def _print_profile(layers: list[dict[str, Any]]) -> None:
    counted = any("instructions" in layer for layer in layers)
    cost, rate = (
        ("instructions", "instructions_per_mac") if counted else ("latency_ms", "ns_per_mac")
    )
    total = sum(layer[cost] for layer in layers) or 1
    rows = [
        (
            layer["name"],
            layer["kernel"],
            f"{layer['macs']:,}",
            f"{layer[cost]:,}" if counted else f"{layer[cost]:.4f}",
            f"{layer[cost] / total:.1%}",
            "" if layer[rate] is None else f"{layer[rate]:.3g}",
        )
        for layer in layers
    ]
    units = (">instructions", ">share", ">per MAC") if counted else (">ms", ">share", ">ns per MAC")
    console(sys.stdout).print(table(("layer", "kernel", ">MACs", *units), rows))

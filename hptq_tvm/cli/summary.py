"""What `hptq compile` says at its end."""

import sys
from collections.abc import Iterator
from typing import Any

from ..api import Package
from ..ir import Tensor
from ..report.verdict import verdict
from .terminal import console, printable, table

_JSON_VERSION = 1
_MOST_LAYERS = 24  # about one screen; report.html lists them all
_LONGEST_NAME = 28  # longer names keep their ends, and leave room for the other five columns


def show_summary(package: Package) -> None:
    out, graph = console(sys.stderr), package.graph
    layers = package.manifest["layers"]
    costliest = sorted(range(len(layers)), key=lambda number: -layers[number]["macs"])
    shown = [layers[number] for number in sorted(costliest[:_MOST_LAYERS])]
    headings = ("layer", "kernel", "output", ">MACs", ">flash", ">SQNR")
    out.print(printable(verdict(graph)), style="bold", soft_wrap=True)
    out.print()
    out.print(table(headings, (_row(layer, graph[layer["output"]]) for layer in shown)))
    if len(shown) < len(layers):
        out.print(f"and {len(layers) - len(shown)} layers with fewer MACs: see report.html")
    out.print()
    for label, text in _totals(package):
        out.print(f"{label:<9}", style="bold", end="")
        out.print(printable(text), soft_wrap=True)


def summary_object(package: Package) -> dict[str, Any]:
    """What `--json` prints. An output's figure is None if no new sample has told it."""
    graph, found, sizes = package.graph, package.graph.assessment, package.manifest["sizes"]
    figures = found.sqnr_db if found and found.unseen else [None] * len(graph.plain_outputs)
    return {
        "version": _JSON_VERSION,
        "verdict": verdict(graph),
        "sqnr_db": {
            port.name: figure for port, figure in zip(graph.plain_outputs, figures, strict=True)
        },
        "notes": list(filter(None, (*graph.notes, package.target.note))),
        "macs": graph.macs(),
        "flash_bytes": sizes["flash_bytes"],
        "ram_bytes": sizes["ram_bytes"],
    }


def _row(layer: dict[str, Any], tensor: Tensor) -> tuple[str, ...]:
    name = layer["name"]
    return (
        name if len(name) <= _LONGEST_NAME else f"...{name[3 - _LONGEST_NAME :]}",
        layer["kernel"],
        f"{'x'.join(map(str, tensor.shape))} {tensor.grid.dtype}",
        f"{layer['macs']:,}" if layer["macs"] else "",
        f"{layer['flash_bytes']:,}",
        f"{tensor.fidelity.accumulated:.1f}" if tensor.fidelity else "",
    )


def _totals(package: Package) -> Iterator[tuple[str, str]]:
    graph, target, sizes = package.graph, package.target, package.manifest["sizes"]
    for note in filter(None, (*graph.notes, target.note)):
        yield "note", note
    if found := graph.assessment:
        unit = "step" if graph.streams else "sample"
        samples = f"{found.samples} {unit}{'s' * (found.samples > 1)}"
        basis = f"{samples} {'held aside' if found.unseen else 'that it was fitted on'}"
        for number, port in enumerate(graph.plain_outputs):
            yield "fidelity", f"{port.name}: {found.sqnr_db[number]:.1f} dB SQNR, from {basis}"
            if found.source_db:
                theirs, ours = found.source_db[number], found.twin_db[number]
                yield (
                    "",
                    f"against the same model unrounded: {ours:.1f} dB, and the file {theirs:.1f}",
                )
    yield "layers", f"{len(graph.nodes)}, with {graph.macs():,} MACs{' a step' * graph.streams}"
    unmeasured = "" if sizes["flash_measured"] else ", without the code"
    yield "flash", _size(sizes["flash_bytes"], target.flash) + unmeasured
    yield "RAM", _size(sizes["ram_bytes"], target.ram)
    if graph.streams:
        yield "state", f"{sizes['state_bytes']:,} bytes of that RAM, for each stream"
    yield "package", f"{package.path}, for {target.name}"


def _size(used: int, allowed: int | None) -> str:
    return f"{used:,} bytes" + (f", {used / allowed:.0%} of {allowed:,}" if allowed else "")

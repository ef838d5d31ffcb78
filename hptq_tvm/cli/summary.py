"""What `hptq compile` says at its end."""

import sys
from collections.abc import Iterator
from typing import Any

from ..api import Package
from ..ir import Tensor
from .terminal import console, printable, table

_MOST_LAYERS = 24  # about one screen; report.html lists them all
_LONGEST_NAME = 28  # longer names keep their ends, and leave room for the other five columns


def show_summary(package: Package) -> None:
    out, graph = console(sys.stderr), package.graph
    layers = package.manifest["layers"]
    costliest = sorted(range(len(layers)), key=lambda number: -layers[number]["macs"])
    shown = [layers[number] for number in sorted(costliest[:_MOST_LAYERS])]
    headings = ("layer", "kernel", "output", ">MACs", ">flash", ">SQNR")
    out.print(table(headings, (_row(layer, graph[layer["output"]]) for layer in shown)))
    if len(shown) < len(layers):
        out.print(f"and {len(layers) - len(shown)} layers with fewer MACs: see report.html")
    out.print()
    for label, text in _totals(package):
        out.print(f"{label:<9}", style="bold", end="")
        out.print(printable(text), soft_wrap=True)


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
    for note in graph.notes:
        yield "note", note
    for port in graph.outputs:
        if fidelity := graph[port.tensor].fidelity:
            yield (
                "fidelity",
                f"{port.name}: {fidelity.accumulated:.1f} dB SQNR on calibration samples",
            )
    yield "layers", f"{len(graph.nodes)}, with {graph.macs():,} MACs"
    yield "flash", _size(sizes["flash_bytes"], target.flash)
    yield "RAM", _size(sizes["ram_bytes"], target.ram)
    yield "package", f"{package.path}, for {target.name}"


def _size(used: int, allowed: int | None) -> str:
    return f"{used:,} bytes" + (f", {used / allowed:.0%} of {allowed:,}" if allowed else "")

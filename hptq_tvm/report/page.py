"""The report's sections, from the integer graph and the package's manifest."""

import math
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from typing import Any

from ..evaluation import Evaluation
from ..ir import Fidelity, Graph, IntNode, Tensor
from ..package.manifest import Manifest
from .advice import worst_layers
from .charts import Chart, histogram, round_step, ticks
from .html import EXACT_DB, Html, amount, decibels, dimensions, join, section, size, table, tag
from .verdict import verdict

_HIGHEST_DB, _LOWEST_DB = 60, -10
_DOT = " \N{MIDDLE DOT} "


def package_files(graph: Graph, manifest: Manifest) -> dict[str, str]:
    """What the report adds to a package, by file name."""
    return {"report.html": render(graph, manifest)}


def render(graph: Graph, manifest: Manifest, evaluation: Evaluation | None = None) -> str:
    """The page. It has no script, and loads nothing."""
    title = f"{manifest['name']} on {manifest['target']['name']}"
    head = tag(
        "head",
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    body = tag(
        "body",
        tag("h1", title),
        tag("p", verdict(graph), class_="verdict"),
        _summary(graph, manifest),
        _evaluation(evaluation) if evaluation else None,
        _fidelity(graph),
        _worst(graph),
        _cost(manifest["layers"]),
        _passes(graph),
        _layers(graph, manifest["layers"]),
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _summary(graph: Graph, manifest: Manifest) -> Html:
    sizes = manifest["sizes"]
    measured = [f.accumulated for port in graph.plain_outputs if (f := graph[port.tensor].fidelity)]
    measured = list(graph.assessment.sqnr_db) if graph.assessment else measured
    figures = {
        "worst output SQNR": decibels(min(measured)) if measured else "not measured",
        "flash" if sizes["flash_measured"] else "flash, without code": size(sizes["flash_bytes"]),
        "RAM": size(sizes["ram_bytes"]),
        **({"of it state": size(sizes["state_bytes"])} if graph.streams else {}),
        f"multiply-accumulates{' a step' * graph.streams}": amount(graph.macs()),
        "layers": len(graph.nodes),
    }
    tiles = (tag("div", tag("b", figure), label) for label, figure in figures.items())
    ports = [
        (role, _name(port.name), dimensions(port.shape), *_port_cells(graph[port.tensor]))
        for role, group in (("input", graph.plain_inputs), ("output", graph.plain_outputs))
        for port in group
    ]
    for start, _ in graph.states:
        role = "state" if start.delay == 1 else f"state, {start.delay} steps old"
        ports.append(
            (role, _name(start.name), dimensions(start.shape), *_port_cells(graph[start.tensor]))
        )
    return join(
        tag("div", *tiles, class_="tiles"),
        table(("", "name", "shape", "type", ">step", ">SQNR"), ports, "narrow"),
        _list(graph.notes),
    )


def _list(sentences: Sequence[str]) -> Html | None:
    return tag("ul", *(tag("li", sentence) for sentence in sentences)) if sentences else None


def _port_cells(tensor: Tensor) -> tuple[object, ...]:
    step = join("2", tag("sup", tensor.grid.exponent))
    return tensor.grid.dtype, step, _fidelity_cells(tensor.fidelity)[1]


def _evaluation(evaluation: Evaluation) -> Html:
    outputs = [(_name(name), decibels(value)) for name, value in evaluation.sqnr_db.items()]
    scores = [(name, *score.as_text()) for name, score in evaluation.scores.items()]
    return section(
        "Evaluation",
        evaluation.basis,
        table(evaluation.headings, scores, "narrow") if scores else None,
        table(("output", ">SQNR"), outputs, "narrow"),
        tag("ul", *(tag("li", text) for text in evaluation.warnings))
        if evaluation.warnings
        else None,
    )


def _fidelity(graph: Graph) -> Html:
    title = "SQNR through the layers"
    measured = [f for node in graph.nodes if (f := graph[node.output].fidelity)]
    if not measured or len(measured) < len(graph.nodes):
        return section(title, "Not measured: that takes a compile with calibration samples.")
    own = [f.own if f.own < EXACT_DB else None for f in measured]
    accumulated = [f.accumulated for f in measured]
    shown = [min(max(v, _LOWEST_DB), _HIGHEST_DB) for v in (*own, *accumulated) if v is not None]
    chart = Chart(len(measured), ticks(min(0, *shown), max(shown), 10), "{:g} dB".format, 260)
    hints = [
        f"{number}. {node.name}\nown {decibels(f.own)}, accumulated {decibels(f.accumulated)}"
        for number, (node, f) in enumerate(zip(graph.nodes, measured, strict=True), 1)
    ]
    return section(
        title,
        "A tensor's variance across calibration samples over its mean squared error: 6 dB is one "
        "bit. Point at a layer for its figures, and click for its row.",
        tag(
            "p",
            tag("span", "own: only this layer is quantized", class_="key own"),
            tag("span", "accumulated: the whole integer model", class_="key accumulated"),
        ),
        chart.draw(title, hints, chart.line(accumulated), chart.dots(own)),
    )


def _worst(graph: Graph) -> Html | None:
    numbers = {node.output: number for number, node in enumerate(graph.nodes, 1)}
    rows = []
    for advice in worst_layers(graph):
        tensor, node = advice.tensor, graph.producer(advice.tensor.name)
        number = numbers.get(tensor.name)
        link = tag("a", number, href=f"#layer-{number}") if number else "in"
        flags = (tag("code", flag) for flag in advice.flags)
        name, own = _name(node.name if node else tensor.name), _fidelity_cells(tensor.fidelity)[0]
        rows.append((link, name, own, histogram(tensor), join(tag("div", advice.cause), *flags)))
    if not rows:
        return None
    return section(
        "The worst layers",
        "Those whose error a reader amplifies, then those that lose the most on their own. Try "
        "adding one of the flags to the compile command.",
        table((">#", "layer", ">own SQNR", "values", "cause, and what to try"), rows),
    )


def _cost(layers: Sequence[Mapping[str, Any]]) -> Html | None:
    def chart(title: str, key: str, label: Callable[[float], str]) -> Html:
        values = [layer[key] for layer in layers]
        most = max(*values, 4)
        step = 2 ** math.ceil(math.log2(most / 4)) if label is size else round_step(most / 4)
        axes = Chart(len(layers), ticks(0, most, step), label, 150)
        hints = [f"{n}. {layer['name']}\n{label(layer[key])}" for n, layer in enumerate(layers, 1)]
        return join(tag("h3", title), axes.draw(title, hints, axes.bars(values, key)))

    if not layers:
        return None
    return section(
        "Memory and work",
        None,
        chart("The arena in use while each layer runs", "arena_bytes", size),
        chart("Flash by layer", "flash_bytes", size),
        chart("Multiply-accumulates by layer", "macs", amount),
    )


def _passes(graph: Graph) -> Html:
    rows = []
    for step in graph.history:
        name, _, options = step.text.removesuffix("}").partition("{")
        changes = "; ".join(step.changes) or tag("span", "nothing", class_="aside")
        rows.append((join(tag("div", name), tag("div", options, class_="aside")), changes))
    return section("What each pass changed", None, table(("pass", "changes"), rows, "passes"))


def _layers(graph: Graph, layers: Sequence[Mapping[str, Any]]) -> Html:
    rows: list[tuple[object, ...]] = [
        ("in", _name(port.name), *_tensor_cells(graph[port.tensor]), "", "")
        for port in graph.plain_inputs
    ]
    for number, (node, layer) in enumerate(zip(graph.of_type(IntNode), layers, strict=True), 1):
        _, bits = node.weight_storage
        details = [node.title, *([f"{bits}-bit weights"] if bits != 8 else []), layer["kernel"]]
        if layer["streamed"]:
            details.append("streamed")
        rows.append(
            (
                tag("span", number, id=f"layer-{number}"),
                join(_name(node.name), tag("div", _DOT.join(details), class_="aside")),
                *_tensor_cells(graph[node.output]),
                amount(layer["macs"]) if layer["macs"] else "",
                size(layer["flash_bytes"]) if layer["flash_bytes"] else "",
            )
        )
    headings = (">#", "layer", "output", "values", ">threshold", ">own", ">accumulated")
    return section(
        "Layers",
        "Outputs are rows, columns and channels. A histogram counts the nonzero calibration values "
        "on a logarithmic scale. Red lines mark the threshold, and the line below spans all that "
        "was seen, outliers too.",
        table((*headings, ">MACs", ">flash"), rows, "layers"),
    )


def _tensor_cells(tensor: Tensor) -> tuple[object, ...]:
    return (
        join(dimensions(tensor.shape), tag("div", tensor.grid.dtype, class_="aside")),
        histogram(tensor) if tensor.statistics else "",
        f"{tensor.grid.threshold:g}",
        *_fidelity_cells(tensor.fidelity),
    )


def _fidelity_cells(fidelity: Fidelity | None) -> tuple[str, str]:
    return (decibels(fidelity.own), decibels(fidelity.accumulated)) if fidelity else ("", "")


def _name(name: str) -> Html:
    return tag("div", name, class_="name", title=name)

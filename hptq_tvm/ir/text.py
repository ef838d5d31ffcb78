"""The IR as text for people: one line an operator, with arrays shown by type and range."""

from __future__ import annotations

import json
import re

import numpy as np

from .graph import Graph
from .node import Node
from .record import Array, Record, field_values
from .tensor import Port, Tensor

_WIRING = ("name", "inputs", "output", "tensor")
_MOST_ITEMS = 6


def to_text(graph: Graph) -> str:
    """A listing to read. It leaves out the contents of large arrays, so it does not reload."""
    lines = [f"// after {step.text}" for step in graph.history[-1:]]
    lines.append(f"hptq.graph level={str(graph.level.name).lower()} {{")
    for port in graph.inputs:
        lines.append(_definition(graph[port.tensor], "input", port, ()))
    for node in graph.nodes:
        lines.append(_definition(graph[node.output], node.op, node, node.inputs))
    for port in graph.outputs:
        lines.append(f"  {_call('output', port, (port.tensor,))}")
    return "\n".join([*lines, "}", ""])


def _definition(tensor: Tensor, op: str, record: Node | Port, inputs: tuple[str, ...]) -> str:
    shape, grid = "x".join(map(str, tensor.shape)), tensor.quantizer
    kind = f"{grid.dtype}<{shape}, step 2^{grid.exponent}>" if grid else f"float32<{shape}>"
    line = f"  {_reference(tensor.name)}: {kind} = {_call(op, record, inputs)}"
    if seen := tensor.statistics:
        line += f"  // seen {seen.minimum.min():.4g} .. {seen.maximum.max():.4g}"
    return line


def _call(op: str, record: Node | Port, inputs: tuple[str, ...]) -> str:
    options = {key: value for key, value in field_values(record).items() if key not in _WIRING}
    operands = ", ".join(map(_reference, inputs))
    return (
        f"hptq.{op} {_show(record.name)} ({operands}) {_show(options) if options else ''}".strip()
    )


def _reference(name: str) -> str:
    return f"%{name}" if re.fullmatch(r"[\w./:-]+", name) else f"%{_show(name)}"


def _show(value: object) -> str:
    match value:
        case Record():
            return _show(field_values(value))
        case dict():
            return "{" + ", ".join(f"{key}={_show(item)}" for key, item in value.items()) + "}"
        case np.ndarray():
            return _show_array(value)
        case tuple():
            more = f", ... {len(value)} in all" if len(value) > _MOST_ITEMS else ""
            return "[" + ", ".join(map(_show, value[:_MOST_ITEMS])) + more + "]"
        case str():
            return json.dumps(value, ensure_ascii=False)
    return str(value)


def _show_array(array: Array) -> str:
    style = ".4g" if array.dtype.kind == "f" else "d"
    least, greatest = format(array.min(), style), format(array.max(), style)
    span = least if least == greatest else f"{least} .. {greatest}"
    return f"{array.dtype}<{'x'.join(map(str, array.shape))}>({span})"

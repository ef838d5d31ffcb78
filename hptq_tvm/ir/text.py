"""The IR as text: one line for each port and each node. `parser` reads it back."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .graph import Graph
from .node import Node
from .record import Array, Record, field_values
from .tensor import Port, Tensor

#: The characters of a tensor's name that needs no quotes. A colon at its end would start the type.
PLAIN_NAME = r"[\w./:-]*[\w./-]"
_IN_THE_BODY = ("inputs", "outputs", "nodes", "tensors")
_IN_THE_SYNTAX = ("name", "inputs", "output", "more_outputs", "tensor")
_IN_THE_TYPE = ("name", "shape", "quantizer")
#: These two keep most lines within a terminal's width or two.
_MOST_VALUES, _MOST_ITEMS = 16, 6


def to_text(graph: Graph) -> str:
    """A listing to read. It abridges large arrays, statistics and history, unlike a `.hir`."""
    lines = [f"// after {step.text}" for step in graph.history[-1:]]
    return "\n".join([*lines, *Printer(None).lines(graph), ""])


class Printer:
    """`store` keeps a large array and returns its key. With None, the text is a listing."""

    def __init__(self, store: Callable[[Array], str] | None) -> None:
        self._store = store

    def lines(self, graph: Graph, **header: object) -> Iterator[str]:
        if self._store:
            header |= {k: v for k, v in field_values(graph).items() if k not in _IN_THE_BODY}
        facts = "".join(f" {key}={self._show(value)}" for key, value in header.items())
        yield f"hptq.graph level={str(graph.level.name).lower()}{facts} {{"
        for port in graph.inputs:
            yield self._definition([graph[port.tensor]], self._call("hptq.input", port, ()))
        for node in graph.nodes:
            # A listing keeps Relax's names. A file names a layer alike at every level.
            op = re.sub(r"\.int_(\w+)$", r".\1.int", node.full_name)
            call = self._call(op if self._store else node.full_name, node, node.inputs)
            yield self._definition([graph[name] for name in node.outputs], call)
        for port in graph.outputs:
            yield f"  {self._call('hptq.output', port, (port.tensor,))}"
        yield "}"

    def _definition(self, tensors: list[Tensor], call: str) -> str:
        line = f"  {', '.join(f'{_reference(t.name)}: {_type(t)}' for t in tensors)} = {call}"
        if not self._store:
            seen = tensors[0].statistics
            span = seen and f"  // seen {seen.minimum.min():.4g} .. {seen.maximum.max():.4g}"
            return line + (span or "")
        for tensor in tensors:
            facts = {k: v for k, v in field_values(tensor).items() if k not in _IN_THE_TYPE}
            line += f"\n      with {_reference(tensor.name)} {self._show(facts)}" if facts else ""
        return line

    def _call(self, op: str, record: Node | Port, inputs: tuple[str, ...]) -> str:
        options = {k: v for k, v in field_values(record).items() if k not in _IN_THE_SYNTAX}
        call = f"{op} {self._show(record.name)} ({', '.join(map(_reference, inputs))})"
        return f"{call} {self._show(options)}" if options else call

    def _show(self, value: Any) -> str:
        match value:
            case Graph():
                return "\n".join(self.lines(value)).replace("\n", "\n  ")
            case Record():
                return self._show(field_values(value))
            case dict():
                return "{" + ", ".join(f"{k}={self._show(item)}" for k, item in value.items()) + "}"
            case np.ndarray():
                return f"{value.dtype}<{'x'.join(map(str, value.shape))}>{self._contents(value)}"
            case tuple() | list() if len(value) > _MOST_ITEMS and not self._store:
                return f"{self._show(value[:_MOST_ITEMS])[:-1]}, ... {len(value)} in all]"
            case tuple() | list():
                return f"[{', '.join(map(self._show, value))}]"
            case str():
                return json.dumps(value, ensure_ascii=not value.isprintable())
            case np.generic():
                return self._show(value.item())
        return str(value)

    def _contents(self, array: Array) -> str:
        flat = array.ravel()
        if flat.size > 1 and flat[1:].tobytes() == flat[:-1].tobytes():
            flat = flat[:1]  # One value stands for all.
        if flat.size <= _MOST_VALUES:
            return f"[{', '.join(map(str, flat))}]"
        if self._store:
            return f"#{self._store(array)}"
        style = ".4g" if array.dtype.kind == "f" else "d"
        return f"({flat.min():{style}} .. {flat.max():{style}})"


def _type(tensor: Tensor) -> str:
    shape, grid = "x".join(map(str, tensor.shape)), tensor.quantizer
    return f"{grid.dtype}<{shape}, step 2^{grid.exponent}>" if grid else f"float32<{shape}>"


def _reference(name: str) -> str:
    return f"%{name}" if re.fullmatch(PLAIN_NAME, name) else f"%{json.dumps(name)}"

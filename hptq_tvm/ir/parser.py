"""Reads the text that `text.Printer` writes."""

import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import HptqError
from .graph import Graph
from .node import UnknownOperator, operator
from .record import Array, from_plain
from .tensor import Port, Tensor
from .text import PLAIN_NAME
from .verifier import verify

_STRING = r'"(?:[^"\\\n]|\\.)*"'
_TOKEN = re.compile(rf"//.*|{_STRING}|%{_STRING}|%{PLAIN_NAME}|\w+<[^<>\n]*>|#?[\w.+|-]+|\S")
_TENSOR_TYPE = re.compile(r"(?:float32|(u?)int(\d+))<(\d+)x(\d+)x(\d+)(?:, *step 2\^(-?\d+))?>")
_ARRAY_TYPE = re.compile(r"(bool|u?int\d+|float\d+)<([\dx]*)>")
_WORDS = {"True": True, "False": False, "None": None}
#: No array of a model that hptq takes is larger, and a few characters could ask for any size.
_MOST_VALUES = 1 << 28


def from_text(text: str) -> Graph:
    """Read and verify IR text whose arrays are all written out. `load` reads a `.hir` file."""
    return Parser(text, "IR text").parse()


class Parser:
    """`on_header` sees the graph's header first, and returns what looks up an array's key."""

    def __init__(
        self, text: str, source: str, on_header: Callable[[dict[str, Any]], Any] | None = None
    ) -> None:
        self._text = text = re.sub(r"\r\n?", "\n", text)
        self._source, self._on_header = source, on_header
        self._tokens = [token for token in _TOKEN.finditer(text) if token[0][:2] != "//"]
        self._taken, self._arrays = 0, dict[str, Array]()

    def parse(self) -> Graph:
        try:
            self._expect("hptq.graph")
            graph = self._graph()
            if self._next:
                raise ValueError(f"{self._take()!r} follows the end of the graph")
        except (ValueError, TypeError, OverflowError, RecursionError, UnknownOperator) as error:
            end = self._tokens[self._taken - 1].end() if self._taken else 0
            line = self._text.count("\n", 0, end) + 1
            raise HptqError(f"{self._source}, line {line}: {str(error).rstrip('.')}.") from None
        try:
            verify(graph)
        except (HptqError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise HptqError(f"{self._source} is not valid IR: {error}.") from None
        return graph

    @property
    def _next(self) -> str:
        return self._tokens[self._taken][0] if self._taken < len(self._tokens) else ""

    def _take(self) -> str:
        if not (token := self._next):
            raise ValueError("the text ends too early")
        self._taken += 1
        return token

    def _skip(self, token: str) -> bool:
        return self._next == token and bool(self._take())

    def _expect(self, wanted: str) -> None:
        if (token := self._take()) != wanted:
            raise ValueError(f"expected {wanted!r}, but found {token!r}")

    def _items(self, end: str) -> Iterator[None]:
        """Yield once for each item of a list that has commas between its items."""
        while not self._skip(end):
            yield
            if self._next != end:
                self._expect(",")

    def _open(self, header: dict[str, Any]) -> None:
        if self._on_header:
            self._arrays, self._on_header = self._on_header(header), None

    def _graph(self) -> Graph:
        header: dict[str, Any] = {}
        while not self._skip("{"):
            key = self._take()
            self._expect("=")
            header[key] = self._take() if key == "level" else self._value()
            if key == "arrays":  # The rest of the header may need them.
                self._open(header)
        self._open(header)
        facts = {k: v for k, v in header.items() if k not in ("level", "version", "arrays")}
        parts: dict[str, Any] = {"inputs": [], "outputs": [], "nodes": [], "tensors": {}}
        from_plain(facts | parts, Graph, True, "the header")
        while not self._skip("}"):
            self._statement(parts)
        return from_plain(facts | parts, Graph)

    def _statement(self, parts: dict[str, Any]) -> None:
        results: dict[str, dict[str, Any]] = {}
        for _ in self._items("=") if self._next.startswith("%") else ():
            name = self._reference()
            self._expect(":")
            results[name] = {"name": name, **self._tensor_type()}
        op, names = self._take(), list(results)
        fields = {"name": self._value() if self._next != "(" else next(iter(names), "")}
        self._expect("(")
        reads = [self._reference() for _ in self._items(")")]
        fields |= self._value() if self._next == "{" else {}
        if op in ("hptq.input", "hptq.output"):
            is_input = op == "hptq.input"
            if (len(names), len(reads)) != (is_input, not is_input):
                raise ValueError(
                    f"{op} {'writes' if is_input else 'reads'} one tensor, and no more"
                )
            port = from_plain(fields | {"tensor": (names + reads)[0]}, Port, True, op)
            parts["inputs" if is_input else "outputs"].append(port)
        elif names:
            fields |= {"inputs": reads, "output": names[0], "more_outputs": names[1:]}
            kind = operator(re.sub(r"\.(\w+)\.int$", r".int_\1", op))
            parts["nodes"].append(from_plain(fields, kind, True, op))
        else:
            raise ValueError(f"{op} writes no tensor")
        while self._skip("with"):
            if (name := self._reference()) not in results:
                raise ValueError(f"the statement before `with` does not write {name!r}")
            results[name] |= self._value()
        parts["tensors"] |= {n: from_plain(d, Tensor, True, "a tensor") for n, d in results.items()}

    def _reference(self) -> str:
        token = self._take()
        if token[0] != "%" or len(token) < 2:
            raise ValueError(f"expected a tensor such as %x, but found {token!r}")
        return json.loads(token[1:]) if token[1] == '"' else token[1:]

    def _tensor_type(self) -> dict[str, Any]:
        found = _TENSOR_TYPE.fullmatch(token := self._take())
        if not found or (found[2] is None) != (found[6] is None):
            raise ValueError(f"{token!r} is not like float32<1x1x4> or int8<1x1x4, step 2^-3>")
        unsigned, bits, *shape, exponent = found.groups()
        grid = bits and {"exponent": int(exponent), "bits": int(bits), "signed": not unsigned}
        return {"shape": list(map(int, shape)), "quantizer": grid}

    def _value(self) -> Any:
        match token := self._take():
            case "hptq.graph":
                return self._graph()
            case "[":
                return [self._value() for _ in self._items("]")]
            case "{":
                fields = {}
                for _ in self._items("}"):
                    key = self._take()
                    self._expect("=")
                    fields[key] = self._value()
                return fields
        if kind := _ARRAY_TYPE.fullmatch(token):
            return self._array(np.dtype(kind[1]), tuple(map(int, filter(None, kind[2].split("x")))))
        if token in _WORDS or token[0] == '"':
            return _WORDS[token] if token in _WORDS else json.loads(token)
        try:
            return int(token) if token.lstrip("+-").isdigit() else float(token)
        except ValueError:
            raise ValueError(f"expected a value, but found {token!r}") from None

    def _array(self, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if self._next.startswith("#"):
            array = self._arrays.get(key := self._take()[1:])
            if array is None or (array.dtype, array.shape) != (dtype, shape):
                raise ValueError(f"the file of arrays has no {key} of this type and shape")
            return array
        if not self._skip("["):
            raise ValueError("an array's values are left out, as in a listing. Use a .hir file")
        values = [self._value() for _ in self._items("]")]
        if not all(isinstance(v, int | float if dtype.kind == "f" else int) for v in values):
            raise ValueError(f"an array of {dtype} holds a value of another type")
        if len(values) not in (1, size) or size > _MOST_VALUES:
            raise ValueError(f"an array of shape {list(shape)} cannot have {len(values)} values")
        return np.resize(np.array(values, dtype), shape)

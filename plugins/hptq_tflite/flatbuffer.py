"""Reads a TFLite flatbuffer into plain records, and refuses a damaged one.

The schema's accessors check nothing. So all that is used later is read here, within a budget that
the file's size sets, and every number that points to something is checked.
"""

import math
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tflite

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array

_MOST_BYTES = 1 << 30
#: A tensor has at most this many elements and axes, and a name this many bytes.
_MOST_ELEMENTS, _MOST_AXES, _LONGEST_NAME = 1 << 28, 8, 1 << 16
_VERSION = 3
#: What the accessors raise where an offset leads outside the file, or to nonsense.
_DAMAGE = (struct.error, TypeError, ValueError, IndexError, OverflowError)


def _names(enumeration: type) -> dict[int, str]:
    return {number: name for name, number in vars(enumeration).items() if name[0].isupper()}


_OPERATORS, _TYPES = _names(tflite.BuiltinOperator), _names(tflite.TensorType)
_OPTIONS = _names(tflite.BuiltinOptions), _names(tflite.BuiltinOptions2)
_INDEX_VECTORS = _names(tflite.SparseIndexVector)


class Damaged(Exception):
    """What is wrong with the file, as a clause."""


@dataclass(frozen=True)
class Sparsity:
    order: tuple[int, ...]
    block_axes: tuple[int, ...]
    #: For each axis in that order: its length if it is dense, or else its segments and indices.
    levels: tuple[int | tuple[Array, Array], ...]


@dataclass(frozen=True, eq=False)
class FileTensor:
    name: str
    #: As the schema calls it, in lower case.
    dtype: str
    shape: tuple[int, ...]
    #: The shape with -1 for each length that the caller may choose.
    signature: tuple[int, ...]
    #: A constant's bytes.
    data: Array | None
    #: One value, or one for each index of `axis`. They are empty if it is not quantized.
    scale: Array
    zero_point: Array
    axis: int
    #: Whether it is quantized in some other way, such as by blocks.
    has_details: bool
    is_variable: bool
    sparsity: Sparsity | None


@dataclass(frozen=True, eq=False)
class Operator:
    #: A builtin's name in the schema, or a custom operator's own.
    kind: str
    is_custom: bool
    #: None stands for an optional input that is left out.
    inputs: Sequence[FileTensor | None]
    outputs: Sequence[FileTensor]
    #: By their names in the schema, such as "StrideW".
    options: Mapping[str, Any] = field(default_factory=dict)
    custom_options: bytes = b""


@dataclass(frozen=True)
class Subgraph:
    tensors: Sequence[FileTensor]
    inputs: Sequence[FileTensor]
    outputs: Sequence[FileTensor]
    operators: Sequence[Operator]


@dataclass(frozen=True)
class File:
    path: Path
    #: The first is the model.
    subgraphs: Sequence[Subgraph]


def damaged(path: Path, cause: object) -> HptqError:
    return HptqError(f"{path} is damaged: {cause}. Download or convert it again.")


def read_file(path: Path) -> File:
    content = _content(path)
    reader = _Flatbuffer(content)
    try:
        return File(path, reader.subgraphs())
    except Damaged as error:
        raise damaged(path, error) from None
    except _DAMAGE:
        size = f"the file's {len(content):,} bytes"
        raise damaged(
            path, f"an offset in {reader.place} leads outside {size}, so it may be truncated"
        ) from None


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(min(path.stat().st_size, _MOST_BYTES) + 1)
    except OSError as error:
        problem = error.strerror or error
        raise HptqError(f"{path}: cannot read the model: {problem}. Check the path.") from None
    if len(content) > _MOST_BYTES:
        raise HptqError(f"{path} passes the limit of {_MOST_BYTES:,} bytes. Use a smaller model.")
    if content.startswith(b"version https://git-lfs"):
        raise HptqError(f"{path} is a Git LFS pointer, not the model itself. Run `git lfs pull`.")
    if content[4:8] != b"TFL3":
        what = "no TFLite file, since it lacks the mark TFL3" if content else "empty"
        raise HptqError(f"{path} is {what}. Download or convert it again.")
    return content


class _Flatbuffer:
    def __init__(self, content: bytes) -> None:
        self._content, self.place = content, "its header"
        #: A table or a number takes at least a byte, unless damage makes many refer to one.
        self._budget = len(content)

    def _spend(self, count: int) -> int:
        self._budget -= count
        if self._budget < 0:
            raise Damaged(f"a list in {self.place} is longer than the file could hold")
        return count

    def _tables(self, owner: Any, name: str, what: str) -> Iterator[Any]:
        outer = self.place
        for number in range(self._spend(getattr(owner, f"{name}Length")())):
            self.place = f"{what} {number}"
            yield getattr(owner, name)(number)
        self.place = outer

    def _vector(self, owner: Any, name: str) -> Array:
        if not self._spend(getattr(owner, f"{name}Length")()):
            return np.zeros(0, np.int32)
        return getattr(owner, f"{name}AsNumpy")()

    def _text(self, text: bytes | None) -> str:
        if len(text or b"") > _LONGEST_NAME:
            raise Damaged(f"the name of {self.place} has no end")
        return (text or b"").decode(errors="replace").replace("\0", "")

    def _pick(self, items: Sequence[Any], number: int, what: str) -> Any:
        if not 0 <= number < len(items):
            raise Damaged(f"{self.place} refers to {what} {number}, and there are {len(items)}")
        return items[number]

    def subgraphs(self) -> list[Subgraph]:
        model = tflite.Model.GetRootAs(self._content)
        if (version := model.Version()) != _VERSION:
            raise Damaged(f"its schema has the version {version}, not {_VERSION}")
        buffers = list(map(self._buffer, self._tables(model, "Buffers", "buffer")))
        kinds = list(map(self._kind, self._tables(model, "OperatorCodes", "operator code")))
        tables = self._tables(model, "Subgraphs", "subgraph")
        found = [self._subgraph(table, buffers, kinds) for table in tables]
        if not found or not found[0].inputs or not found[0].outputs:
            raise Damaged("it has no graph with inputs and outputs")
        return found

    def _buffer(self, buffer: Any) -> Array | None:
        if buffer.Offset() > 1:  # A large model keeps its weights behind the flatbuffer.
            return np.frombuffer(self._content, np.uint8, buffer.Size(), buffer.Offset())
        return buffer.DataAsNumpy() if buffer.DataLength() else None

    def _kind(self, code: Any) -> tuple[str, bool]:
        number = max(code.BuiltinCode(), code.DeprecatedBuiltinCode())
        if number == tflite.BuiltinOperator.CUSTOM:
            return self._text(code.CustomCode()) or "CUSTOM", True
        return _OPERATORS.get(number, f"BUILTIN_{number}"), False

    def _subgraph(
        self, graph: Any, buffers: Sequence[Array | None], kinds: Sequence[tuple[str, bool]]
    ) -> Subgraph:
        tensors = [self._tensor(x, buffers) for x in self._tables(graph, "Tensors", "tensor")]

        def listed(owner: Any, name: str, optional: bool = False) -> list[Any]:
            numbers = self._vector(owner, name).tolist()
            return [
                None if optional and n == -1 else self._pick(tensors, n, "tensor") for n in numbers
            ]

        def operator(table: Any) -> Operator:
            kind, is_custom = self._pick(kinds, table.OpcodeIndex(), "operator code")
            ends = listed(table, "Inputs", optional=True), listed(table, "Outputs")
            custom = table.CustomOptionsAsNumpy().tobytes() if table.CustomOptionsLength() else b""
            return Operator(kind, is_custom, *ends, self._options(table), custom)

        operators = list(map(operator, self._tables(graph, "Operators", "operator")))
        return Subgraph(tensors, listed(graph, "Inputs"), listed(graph, "Outputs"), operators)

    def _tensor(self, tensor: Any, buffers: Sequence[Array | None]) -> FileTensor:
        shape = tuple(self._vector(tensor, "Shape").tolist())
        if (
            len(shape) > _MOST_AXES
            or min(shape, default=0) < 0
            or math.prod(shape) > _MOST_ELEMENTS
        ):
            raise Damaged(f"{self.place} has the shape {list(shape[: _MOST_AXES + 1])}")
        signature, codes = (
            tuple(self._vector(tensor, "ShapeSignature").tolist()),
            tensor.Quantization(),
        )
        scale, zero_point = (
            self._vector(codes, name) if codes else np.zeros(0) for name in ("Scale", "ZeroPoint")
        )
        if not np.all(np.isfinite(scale) & (scale >= 0)):
            raise Damaged(f"{self.place} has a scale that is negative or no number")
        return FileTensor(
            name=self._text(tensor.Name()),
            dtype=_TYPES.get(tensor.Type(), f"type {tensor.Type()}").lower(),
            shape=shape,
            signature=signature if len(signature) == len(shape) else shape,
            data=self._pick(buffers, tensor.Buffer(), "buffer") if tensor.Buffer() else None,
            scale=scale if scale.any() else scale[:0],
            zero_point=zero_point if zero_point.size else np.zeros(1, np.int64),
            axis=codes.QuantizedDimension() if codes else 0,
            has_details=bool(codes and codes.DetailsType()),
            is_variable=tensor.IsVariable(),
            sparsity=self._sparsity(sparsity) if (sparsity := tensor.Sparsity()) else None,
        )

    def _sparsity(self, sparsity: Any) -> Sparsity:
        def indices(level: Any, name: str) -> Array:
            kind = _INDEX_VECTORS.get(getattr(level, f"{name}Type")(), "NONE")
            if kind == "NONE" or (table := getattr(level, name)()) is None:
                raise Damaged(f"{self.place} lacks its indices")
            return self._vector(_as(getattr(tflite, kind), table), "Values").astype(np.int64)

        levels = tuple(
            (indices(level, "ArraySegments"), indices(level, "ArrayIndices"))
            if level.Format() == tflite.DimensionType.SPARSE_CSR
            else level.DenseSize()
            for level in self._tables(sparsity, "DimMetadata", f"{self.place}, sparse axis")
        )
        order, blocks = (self._vector(sparsity, x).tolist() for x in ("TraversalOrder", "BlockMap"))
        return Sparsity(tuple(order), tuple(blocks), levels)

    def _options(self, operator: Any) -> dict[str, Any]:
        found = {}
        for names, suffix in zip(_OPTIONS, ("", "2"), strict=True):
            kind = names.get(getattr(operator, f"BuiltinOptions{suffix}Type")(), "NONE")
            if kind == "NONE" or (table := getattr(operator, f"BuiltinOptions{suffix}")()) is None:
                continue
            options = _as(getattr(tflite, kind), table)
            for name, member in vars(type(options)).items():
                if name.endswith("AsNumpy"):
                    name = name.removesuffix("AsNumpy")
                    found[name] = self._vector(options, name).tolist()
                elif _is_scalar(name, member):
                    found[name] = member(options)
        return found


def _as(kind: Callable[[], Any], table: Any) -> Any:
    """A table of a union, as the class that the union's type names."""
    typed = kind()
    typed.Init(table.Bytes, table.Pos)
    return typed


def _is_scalar(name: str, member: Any) -> bool:
    code = getattr(member, "__code__", None)
    return bool(code and code.co_argcount == 1 and not name.endswith(("Length", "IsNone")))

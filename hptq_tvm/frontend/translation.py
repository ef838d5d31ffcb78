"""What a frontend gives for a file that it has rewritten as ONNX."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from ..ir import Array

if TYPE_CHECKING:
    from onnx import ModelProto

Values = Mapping[str, Array]


@dataclass(frozen=True, kw_only=True)
class Translation:
    """An ONNX model, with the runtime of the file that it was translated from.

    A quantized file is written with QuantizeLinear and DequantizeLinear. The package keeps each
    input's order of axes.
    """

    #: A node of this domain stands for one that has no translation. Its `doc_string` says why.
    REFUSED: ClassVar[str] = "hptq.refused"

    model: ModelProto
    #: The runtime, as messages call it.
    witness: str
    #: `run(steps, names)` yields the named tensors for each sample of a sequence, which starts from
    #: the file's initial state. Arrays have the types of `model`. If it raises `HptqError`, the
    #: compile goes on, and warns that the import was not compared.
    run: Callable[[Iterable[Values], Sequence[str]], Iterator[Values]]
    #: The tensors of `model` that `run` can give. Each is compared, given those before it.
    tensors: Collection[str]
    #: For the state that the file keeps itself: each input, and the output that gives it next.
    #: They start from zero, and `run` neither takes nor gives them.
    states: Mapping[str, str] = field(default_factory=dict)
    #: Whether the runtime rounds activations at places that `model` does not show.
    rounds: bool = False

"""What the back end makes of a graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..ir import Graph
from ..target import Target


@dataclass(frozen=True)
class LayerFacts:
    """How one node was compiled."""

    #: The kernel's name; `view` or `constant` if the node runs no code.
    kernel: str
    #: Its function's symbol. Layers may share one.
    function: str = ""
    #: Of the constants that no earlier layer uses.
    constant_bytes: int = 0
    #: In use while it runs.
    arena_bytes: int = 0
    streamed: bool = False


@dataclass(frozen=True)
class Program:
    #: A C identifier, which starts every public name.
    name: str
    graph: Graph
    target: Target
    header: str
    #: The driver, and for a C target the kernels and the constants too.
    source: str
    #: For an LLVM target: the kernels' object files, and what the symbol `NAME_constants` holds.
    objects: tuple[bytes, ...]
    constants: bytes
    arena_bytes: int
    #: What each thread after the first adds to the arena.
    thread_bytes: int
    #: Where the tensors of the inputs and outputs start in the arena.
    offsets: Mapping[str, int]
    #: One for each node.
    layers: tuple[LayerFacts, ...]
    #: The TIR of each distinct kernel, by its symbol.
    functions: Mapping[str, object]

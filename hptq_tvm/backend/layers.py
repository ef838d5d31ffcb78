"""Gives each node a kernel or a view of memory that is there, and says what comes of the graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import ir, plugins
from ..ir import Graph
from ..target import Target
from .kernel import Kernel, KernelFactory, KernelRequest
from .state import StateBlock


@dataclass(frozen=True)
class Place:
    """A tensor starts `offset` bytes into the tensor `owner`, which has memory of its own."""

    owner: str
    offset: int = 0


@dataclass(frozen=True)
class Read:
    """One input of a layer."""

    tensor: ir.Tensor
    place: Place
    reach: ir.Reach | None
    #: Whether each element is needed only for the output bytes at its own offset.
    elementwise: bool


@dataclass(frozen=True, eq=False)
class CompiledLayer:
    """A node that runs code. `number` is its position among the graph's nodes."""

    number: int
    request: KernelRequest
    kernel: Kernel
    reads: tuple[Read, ...]

    @property
    def output(self) -> ir.Tensor:
        return self.request.output

    @property
    def units(self) -> int:
        """What the kernel's `begin` and `end` count up to."""
        return self.output.shape[0] if self.kernel.tasks is None else self.kernel.tasks


@dataclass(frozen=True)
class Network:
    graph: ir.Graph
    target: Target
    layers: tuple[CompiledLayer, ...]
    places: Mapping[str, Place]
    #: The tensors that live with the weights, and not in the arena.
    constants: Mapping[str, ir.Array]

    @property
    def alignment(self) -> int:
        return alignment_of(self.target)

    @cached_property
    def state(self) -> StateBlock:
        states = {start.tensor for start, _ in self.graph.states}
        readers = (x for x in self.layers if any(r.place.owner in states for r in x.reads))
        return StateBlock(self.graph, self.alignment, [x.kernel.overread for x in readers])

    @property
    def prelude(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(piece for x in self.layers for piece in x.kernel.prelude))

    @property
    def routines(self) -> dict[str, str]:
        return {name: text for x in self.layers for name, text in x.kernel.routines.items()}

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(need for x in self.layers for need in x.kernel.needs))

    def codes(self, layer: CompiledLayer, read: Read) -> ir.Array:
        """An input that is a constant, with room for what the kernel reads past it."""
        whole = self.constants[read.place.owner].ravel()
        codes = whole[read.place.offset // whole.itemsize :][: read.tensor.size]
        return np.pad(codes, (0, -(-layer.kernel.overread // whole.itemsize)))


def alignment_of(target: Target) -> int:
    """Scratch memory holds 32-bit words on any target."""
    return max(target.alignment, 4)


def kernel_sets(target: Target) -> list[KernelFactory]:
    return [plugins.find("hptq_kernels", name, "kernel set") for name in target.kernels]


def first_kernel(request: KernelRequest, sets: Sequence[KernelFactory]) -> Kernel:
    return next(filter(None, (ask(request) for ask in sets)), None) or request.node.kernel(request)


def choose_kernels(graph: ir.Graph, target: Target, sets: Sequence[KernelFactory] = ()) -> Network:
    """For each node, ask the kernel sets in order, and last its operator for the portable kernel.

    The sets are by default the target's.
    """
    sets = sets or kernel_sets(target)
    places = {port.tensor: Place(port.tensor) for port in graph.inputs}
    states = {start.tensor for start, _ in graph.states}
    exposed = {port.tensor for port in graph.outputs}
    constants: dict[str, ir.Array] = {}
    layers = []
    for number, node in enumerate(graph.nodes):
        assert isinstance(node, ir.IntNode)
        inputs, output = tuple(graph[name] for name in node.inputs), graph[node.output]
        more = tuple(graph[name] for name in node.more_outputs)
        request = KernelRequest(node, inputs, output, target, more)
        view = _view(request, places)
        # The caller finds each output in the arena, so there a constant or a state is copied.
        if view and not (view.owner in (*constants, *states) and output.name in exposed):
            places[output.name] = view
            continue
        places |= {name: Place(name) for name in node.outputs}
        if isinstance(node, ir.KnownValue) and output.name not in exposed:
            constants[output.name] = node.value.astype(output.grid.dtype)
            continue
        kernel = first_kernel(request, sets)
        reads = []
        for i, x in enumerate(inputs):
            alike = (x.shape, x.nbytes) == (output.shape, output.nbytes)
            in_place = node.reads_in_place(i) and alike
            reads.append(Read(x, places[x.name], node.rows_needed(i, x, output), in_place))
        layers.append(CompiledLayer(number, request, kernel, tuple(reads)))
    return Network(graph, target, tuple(layers), places, constants)


def _view(request: KernelRequest, places: Mapping[str, Place]) -> Place | None:
    """Where the output is already, if the node copies one aligned run of codes unchanged."""
    if (run := request.node.view(request.inputs, request.output)) is None:
        return None
    source, start = request.inputs[run[0]], run[1]
    place = places[source.name]
    offset = place.offset + start * source.grid.bits // 8
    return None if offset % alignment_of(request.target) else Place(place.owner, offset)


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
    #: Of the block in which a streaming model keeps its state.
    state_bytes: int
    #: The SHA-256 of the graph as it is saved.
    model_hash: str

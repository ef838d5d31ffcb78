"""What every operator states, and the traits that it may claim.

A stage of the compiler asks a node these questions, and never which operator it is. Every trait is
off unless an operator claims it, so one that claims nothing is correct under every pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from .. import plugins
from ..errors import HptqError, suggestion
from .record import OPERATOR, Array, Record

if TYPE_CHECKING:
    from ..calibration import FloatProgram
    from .graph import Graph
    from .integer import IntNode
    from .tensor import Tensor

#: A gradient by finite differences evaluates the operator this often for each input, at most.
_MOST_PROBES = 32

#: Every operator class that has been defined, by its full name.
DEFINED: dict[str, type[Node]] = {}


class Node(Record):
    """One use of an operator, which reads and writes tensors by name.

    An operator is a subclass that sets `op`. Its fields are the operator's attributes. Whoever puts
    the node into a graph fills in the fields of this class.
    """

    op: ClassVar[str]
    #: Stored IR calls the operator `dialect.op`. The default is the name of its plugin's module.
    dialect: ClassVar[str]
    full_name: ClassVar[str]

    #: The node's name in the source model.
    name: str = ""
    inputs: tuple[str, ...] = ()
    output: str = ""
    more_outputs: tuple[str, ...] = ()
    #: The names of the other source nodes that this one does the work of.
    fused: tuple[str, ...] = ()

    def __init_subclass__(cls, eq: bool = False) -> None:
        super().__init_subclass__(eq)
        if hasattr(cls, "op"):
            package = cls.__module__.partition(".")[0].removeprefix("hptq_plugin_")
            own = vars(cls).get("dialect", "hptq" if package == "hptq_tvm" else package)
            cls.dialect, cls.full_name = own, f"{own}.{cls.op}"
            DEFINED[cls.full_name] = cls

    @classmethod
    def _class_for(cls, data: Mapping[str, Any]) -> type[Node]:
        return operator(data[OPERATOR]) if OPERATOR in data else cls

    @property
    def input(self) -> str:
        return self.inputs[0]

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.output, *self.more_outputs)

    def _lacks(self, what: str) -> HptqError:
        return HptqError(
            f"Node {self.name!r} is a {self.full_name}, whose plugin states no {what}."
        )

    # What the operator computes.

    @property
    def arity(self) -> int:
        """The number of inputs that it takes."""
        return 1

    def output_shape(self, *shapes: Any, **_: Any) -> Any:
        """The output's shape for inputs of these shapes, or a list if there are several outputs.

        None means that the attributes do not settle it. Unfit shapes raise ValueError.
        """
        return shapes[0]

    def problems(self, graph: Graph) -> Iterator[str]:
        """Whatever else makes the node invalid, each as a clause such as "its size is even"."""
        return iter(())

    def evaluate(self, *inputs: Any, **_: Any) -> Any:
        """The output in numpy, or a list if there are several. This defines the operator."""
        raise self._lacks("`evaluate`")

    def run(self, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
        """All that the node writes: `evaluate`, and then a layer's activation or epilogue."""
        return as_list(self.evaluate(*inputs))

    def macs(self, output: Tensor) -> int:
        """The multiply-accumulates of one run."""
        return 0

    @property
    def weight_storage(self) -> tuple[int, int]:
        """How many rounded weights the node keeps, and in how many bits each."""
        return 0, 8

    # How a float operator is calibrated, and becomes integers.

    def fast_kernel(self, program: FloatProgram, *buffers: Any, **_: Any) -> bool | None:
        """Add calls that compute `evaluate`, given the inputs' buffers and then the outputs'.

        It returns True if the calls apply the layer's activation too. The default calls numpy.
        """
        program.call_numpy(self.evaluate, buffers, len(self.inputs))
        return None

    def gradient(self, inputs: Sequence[Array], *gradients: Any, **_: Any) -> Sequence[Array]:
        """The gradient at each input, given that at each result of `evaluate`.

        The default estimates it by finite differences, along one random direction for each group
        of channels. That gives the group its true power on average, which is all that sensitivity
        needs. An operator that has no gradient returns an empty list.
        """
        rng, exact = np.random.default_rng(0), [x.astype(np.float64) for x in inputs]

        def weighted(values: Sequence[Array]) -> float:
            return float(sum(map(np.vdot, gradients, as_list(self.evaluate(*values)))))

        start, parts = weighted(exact), [np.zeros(x.shape, np.float32) for x in inputs]
        for number, x in enumerate(exact):
            nudge, groups = 1e-5 * (np.abs(x).max() or 1), np.arange(x.shape[2]) % _MOST_PROBES
            for group in np.unique(groups):
                signs = rng.choice([-1, 1], x.shape) * (groups == group)
                rise = weighted([*exact[:number], x + nudge * signs, *exact[number + 1 :]]) - start
                parts[number] += signs * rise / nudge / math.sqrt(np.count_nonzero(signs))
        return parts

    @property
    def estimates_gradient(self) -> bool:
        return type(self).gradient is Node.gradient

    def decompose(self, build: Any, *operands: Any, **_: Any) -> Any:
        """Write `evaluate` in other operators, with a `frontend.Composer` and its symbols."""
        raise self._lacks("`decompose`")

    @property
    def decomposes(self) -> bool:
        return type(self).decompose is not Node.decompose

    @classmethod
    def from_pieces(cls, graph: Graph) -> Graph:
        """An imported graph with this operator wherever other nodes spell it out."""
        return graph

    def lower(self, graph: Graph) -> IntNode:
        """The integer node, in a graph whose tensors have grids. It is given this one's wiring."""
        raise self._lacks("`lower` and no `decompose`")

    @property
    def has_float_weights(self) -> bool:
        """Whether a pass must still round its weights before it can be lowered."""
        return False

    def quantized(self) -> Self:
        """The node with its rounded weights in the place of its float ones."""
        return self

    # Traits. `testing.assert_conforms` holds each claim against `evaluate`.

    #: Each output element needs only the inputs' elements at its own place, after broadcasting.
    elementwise: ClassVar[bool] = False
    #: `evaluate` returns its input, so the layer is only its activation.
    only_activates: ClassVar[bool] = False
    #: Adding one constant to all of the input changes nothing.
    ignores_common_offset: ClassVar[bool] = False
    #: Each output is a weighted mean of a few neighbours in its own channel.
    interpolates: ClassVar[bool] = False
    #: It divides by something that it reads or computes, which magnifies its inputs' rounding.
    divides: ClassVar[bool] = False

    @property
    def copies(self) -> bool:
        """Whether each value that it writes is one that it read, so it keeps its input's grid.

        A value stays in its channel, unless the node is a `Rearrangement`.
        """
        return False

    @property
    def adds_inputs(self) -> bool:
        """Whether `evaluate` is the sum of two inputs."""
        return False

    @property
    def averages(self) -> bool:
        """Whether each output sums many inputs, so that their rounding errors partly cancel."""
        return False

    @property
    def splits_by_channel(self) -> bool:
        """Whether some output channels can be had alone, by indexing each array's first axis."""
        return False

    @property
    def value_range(self) -> tuple[float, float]:
        """The bounds that `evaluate` stays within, whatever the input."""
        return -math.inf, math.inf

    @property
    def input_padding(self) -> Array | None:
        """The values, by channel, that it puts round its first input. The grid must hold them."""
        return None

    def scaled_inputs(self, graph: Graph) -> Sequence[int]:
        """The numbers of the inputs with which it commutes with a positive scale by channel.

        Multiplying channel `c` of them all by `s[c]` multiplies channel `c` of `evaluate` by it.
        """
        return ()

    def offset_gains(self, graph: Graph) -> Sequence[float] | None:
        """One gain for each input up to the last scaled one, if it commutes with an offset.

        Adding `d[c]` to channel `c` of an input adds `gain * d[c]` to channel `c` of `evaluate`.
        """
        return None

    def index_count(self, graph: Graph) -> int | None:
        """If its first output holds indices from 0 on: how many different ones there can be."""
        return None


def as_list(results: Any) -> list[Any]:
    """An operator with one output need not put its result into a list."""
    return results if isinstance(results, list) else [results]


def operator(full_name: str) -> type[Any]:
    """The class of an operator, by a name such as "hptq.conv"."""
    offer = plugins.offers("hptq_operators").get(full_name)
    if offer or full_name in DEFINED:
        return offer.value if offer else DEFINED[full_name]
    dialect = full_name.partition(".")[0]
    if any(known.dialect == dialect for known in DEFINED.values()):
        raise UnknownOperator(
            f"There is no operator {full_name!r}. {suggestion(full_name, DEFINED)}"
        )
    raise UnknownOperator(
        f"The operator {full_name!r} needs the plugin {dialect!r}. Install it, or load it with -p."
    )


class UnknownOperator(HptqError):
    """No plugin that is loaded gives an operator of some name."""

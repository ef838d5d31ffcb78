"""What a kernel set is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..ir import Array, IntNode, Tensor
from ..target import Target


@dataclass(frozen=True)
class KernelRequest:
    """One integer node, with its tensors. Each is dense in memory, channels last."""

    node: IntNode
    inputs: tuple[Tensor, ...]
    output: Tensor
    target: Target
    more_outputs: tuple[Tensor, ...] = ()
    #: A kernel set for Helium sets 4, to have an operator's own kernel use its int32 vectors.
    lanes: int = 1

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return (self.output, *self.more_outputs)


@dataclass(frozen=True)
class Operands:
    """The parameters of a kernel's TIR function: flat buffers, and the range of its work."""

    inputs: tuple[Any, ...]
    output: Any
    constants: Mapping[str, Any]
    #: uint8, aligned like a tensor, and private to this call. It keeps nothing between calls.
    scratch: Any
    #: The call writes the output rows from `begin` up to `end`, and no other byte of the output.
    #: They are plain ints where the whole layer is always one call, and int32 variables otherwise.
    begin: Any
    end: Any
    #: Of a node with several outputs. Calls with different ranges must write different bytes.
    more_outputs: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Kernel:
    """Code for one node. Nodes whose bodies come out equal share one function.

    For some output rows, a kernel uses only the input rows that those need. So the back end can
    split a layer among threads, or stream it through buffers that hold just a few rows.
    """

    #: Tells the instruction set and the tile, such as `conv_vnni_6x4`.
    name: str
    #: Writes the TIR, with `hptq_tvm.backend.tir`.
    body: Callable[[Operands], None]
    #: Packed weights, biases, tables. Equal arrays are stored once.
    constants: Mapping[str, Array] = field(default_factory=dict)
    #: Bytes of scratch memory. Keep large arrays here, not on the stack.
    scratch: int = 0
    #: By the time that it writes to row `r`, the kernel has finished all the reads for the rows
    #: before `r - lag`; it never reads the output, and reads an element of a residual or of an
    #: elementwise input before it writes that same element. This lets the output overwrite the
    #: input. None promises nothing.
    lag: int | None = None
    #: Bytes that it may read, and ignore, past the end of the input rows that it needs.
    overread: int = 0
    #: If set, `begin` and `end` count this many independent tasks rather than rows.
    tasks: int | None = None
    #: Pieces of C that the body needs: includes, macros, `static inline` steps. Each distinct
    #: piece is emitted once, in order. C targets only.
    prelude: tuple[str, ...] = ()
    #: More C, by the function that each piece defines. It is emitted only if something calls that.
    routines: Mapping[str, str] = field(default_factory=dict)
    #: Conditions of the C preprocessor, such as `defined(__GNUC__)`, without which it cannot be
    #: built. The package then also holds a kernel of a later set, for builds that fail one.
    needs: tuple[str, ...] = ()


KernelFactory = Callable[[KernelRequest], Kernel | None]

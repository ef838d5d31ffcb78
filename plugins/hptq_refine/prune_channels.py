"""The `prune-channels` pass."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from hptq_tvm import ir, reference
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Graph, IntConv, Level
from hptq_tvm.pipeline import Pass

#: A smaller saving of MACs changes nothing for the user, and gets no note.
_NOTABLE = 0.05


@dataclass(frozen=True)
class PruneChannels(Pass):
    """Remove the channels that are constant, or that no later layer reads.

    Weight decay leaves many in small models. The outputs stay the same for every input, bit for
    bit. A tensor keeps a `multiple` of channels, so that the kernels' tiles stay full.
    """

    name = "prune-channels"
    enters_bodies = False
    needs = Level.INTEGER

    multiple: int = 8

    def __post_init__(self) -> None:
        if self.multiple < 1:
            raise HptqError(f"{self.name}.multiple must be at least 1, not {self.multiple}.")

    def apply(self, graph: Graph) -> Graph:
        macs, settled = graph.macs(), None
        while graph is not settled:  # a channel that goes can leave others unread or constant
            settled = graph
            for name in reversed([node.output for node in graph.nodes]):
                graph = self._prune(graph, name)
        if graph.macs() >= (1 - _NOTABLE) * macs:
            return graph
        saved = f"{macs - graph.macs():,} of {macs:,} MACs"
        return graph.with_note(f"Removed constant and unread channels, and with them {saved}.")

    def _prune(self, graph: Graph, tensor: str) -> Graph:
        chain = _chain(graph, tensor)
        if chain is None:
            return graph
        constants = _constants(graph, chain)
        needed = np.any([_needs(end, *constants[end.input]) for end in chain.ends], axis=0)
        count = max(1, int(needed.sum()))
        count += -count % self.multiple
        if count >= len(needed):
            return graph
        kept = np.sort(np.argsort(~needed, kind="stable")[:count])
        writers = [chain.start, *chain.links]
        ends = (_reading(end, kept, constants[end.input][1]) for end in chain.ends)
        return graph.update(
            nodes=[*(_writing(node, kept) for node in writers), *ends],
            tensors=[_narrowed(graph[node.output], kept) for node in writers],
        )


@dataclass
class _ChannelPath:
    """Channels that one dense layer writes, that `links` keep apart, and that only `ends` mix."""

    start: IntConv
    links: list[ir.IntLayer] = field(default_factory=list)
    ends: list[IntConv] = field(default_factory=list)


def _chain(graph: Graph, tensor: str) -> _ChannelPath | None:
    start = graph.producer(tensor)
    if not isinstance(start, IntConv) or start.groups > 1 or start.residual:
        return None
    chain, waiting = _ChannelPath(start), [tensor]
    while waiting:
        name = waiting.pop()
        if graph.is_output(name):
            return None
        for node in graph.consumers(name):
            if isinstance(node, IntConv) and node.groups == 1 and node.residual != name:
                chain.ends.append(node)
            elif (isinstance(node, ir.IntLayer) and node.channels_alike) or (
                isinstance(node, IntConv) and node.is_depthwise and not node.residual
            ):
                chain.links.append(node)
                waiting.append(node.output)
            else:
                return None
    return chain if chain.ends else None


def _constants(graph: Graph, chain: _ChannelPath) -> dict[str, tuple[Array, Array]]:
    """For each tensor: which channels hold one code whatever the input, and a code of each."""
    idle = np.logical_not(chain.start.weight.any(axis=(1, 2, 3))).ravel()
    writers, x = [chain.start, *chain.links], graph[chain.start.input]
    if not idle.any():
        return {node.output: (idle, np.zeros(len(idle), np.int64)) for node in writers}
    codes, found = {x.name: np.zeros(x.shape, x.grid.dtype)}, {}
    for node in writers:
        codes[node.output] = y = reference.run_node(node, [codes[node.input]], graph[node.output])
        found[node.output] = idle & (y == y[0, 0]).all(axis=(0, 1)), y[0, 0].astype(np.int64)
    return found


def _needs(end: IntConv, is_constant: Array, codes: Array) -> Array:
    """The input channels that can neither be dropped nor go into the bias."""
    if any(end.window.pads):
        is_constant = is_constant & (end.pad_value == codes)
    return end.weight.any(axis=(0, 1, 2)) & ~is_constant


def _reading(end: IntConv, kept: Array, codes: Array) -> IntConv:
    gone = np.delete(np.arange(len(codes)), kept)
    bias = end.epilogue.bias + end.weight[..., gone].sum(axis=(1, 2), dtype=np.int64) @ codes[gone]
    return replace(
        end,
        weight=np.ascontiguousarray(end.weight[..., kept]),
        pad_value=end.pad_value[kept],
        epilogue=replace(end.epilogue, bias=bias.astype(np.int32)),
    )


def _writing(node: ir.IntLayer, kept: Array) -> ir.IntLayer:
    node = replace(node, epilogue=_taken(node.epilogue, kept))
    if not isinstance(node, IntConv):
        return node
    if node.groups == 1:
        return replace(node, weight=node.weight[kept])
    return replace(node, weight=node.weight[kept], groups=len(kept), pad_value=node.pad_value[kept])


def _narrowed(tensor: ir.Tensor, kept: Array) -> ir.Tensor:
    return replace(_taken(tensor, kept), shape=(*tensor.shape[:2], len(kept)))


def _taken(value: Any, kept: Array) -> Any:
    """The kept channels of every array in a record. Tables and histograms have no channels."""
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value[..., kept])
    if not is_dataclass(value) or isinstance(value, type | ir.Table | ir.Histogram):
        return value
    return replace(value, **{f.name: _taken(getattr(value, f.name), kept) for f in fields(value)})

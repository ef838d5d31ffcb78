"""The `split-weights` pass."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import collect_statistics
from hptq_tvm.ir import Conv, Graph, Level
from hptq_tvm.pipeline import Pass, fitting_samples

from .feedback import fed_back
from .ranges import span_of, with_spans
from .rounding import weight_noise, with_nearest_weights
from .widths import decibels, listed

#: The variances of a front end's tensors are taken from this many samples.
_SAMPLES = 16


@dataclass(frozen=True)
class SplitWeights(Pass):
    """Give 16-bit weights to the layers of a front end, such as a filter bank, that need them.

    A front end is what runs in 16 bits from the model's input on. There a rounded weight leaks loud
    frequencies into quiet ones, which a logarithm then magnifies. The low 8 bits of the weights
    become a layer of their own, whose result the layer adds as a residual, so its MACs double.

    It goes by `measure-sensitivity`, and finds no front end without it.

    A factor by which a 16-bit state decays is always split, since 8 bits cannot tell 0.997 from 1.

    enough: stop once these weights' rounding is expected to leave this SQNR, in dB.
    """

    name = "split-weights"
    needs = Level.FLOAT | Level.ACTIVATIONS
    only_in_turn = True

    enough: float = 26.0

    def apply(self, graph: Graph) -> Graph:
        if not (chosen := [*self._noisiest(graph), *_decays(graph)]):
            return graph
        graph = with_spans(graph)
        parts = {conv: _split(graph, conv) for conv in chosen}
        nodes = [
            new for node in graph.nodes for new in (parts[node][:2] if node in parts else [node])
        ]
        macs = sum(map(graph.macs, chosen))
        return graph.with_nodes(nodes, [tensor for _, _, tensor in parts.values()]).with_note(
            f"Gave {listed([conv.name for conv in chosen])} 16-bit weights, which takes {macs:,}"
            f" more MACs ({macs / graph.macs():.1%})."
        )

    def _noisiest(self, graph: Graph) -> list[Conv]:
        layers = _front_end(graph)
        if not layers or any(graph[conv.output].sensitivity is None for conv in layers):
            return []
        measured = collect_statistics(graph, fitting_samples().subset(_SAMPLES))
        noises = {conv: weight_noise(measured, with_nearest_weights(conv, 8)) for conv in layers}
        chosen = []
        for conv in sorted(layers, key=lambda conv: -noises[conv] / graph.macs(conv)):
            if decibels(sum(noises.values())) < self.enough:
                chosen.append(conv)
                del noises[conv]
        return chosen


def _decays(graph: Graph) -> list[Conv]:
    looped = fed_back(graph)
    return [
        conv
        for conv in graph.of_type(Conv)
        if conv.input in looped and conv.output in looped and not conv.averages
        if graph[conv.output].grid.bits == 16 and _is_free(graph, conv)
        if np.any(with_nearest_weights(conv, 8).quantized_weight != conv.weight)
    ]


def _is_free(graph: Graph, conv: Conv) -> bool:
    asked = graph.setting(conv.output, "weight-thresholds.bits")
    return conv.quantization is None and asked is None


def _front_end(graph: Graph) -> list[Conv]:
    wide = {port.tensor for port in graph.plain_inputs if graph[port.tensor].grid.bits == 16}
    for node in graph.nodes:
        if node.inputs and wide.issuperset(node.inputs) and graph[node.output].grid.bits == 16:
            wide.add(node.output)
    return [
        conv
        for conv in graph.of_type(Conv)
        if conv.output in wide and conv.residual is None and _is_free(graph, conv)
    ]


def _split(graph: Graph, conv: Conv) -> tuple[Conv, Conv, ir.Tensor]:
    """The layer of the low bits and any residual, that of the high bits, and the tensor between."""
    high, output = with_nearest_weights(conv, 8).quantized_weight, graph[conv.output]
    name = f"{conv.output}/low"
    while name in graph.tensors:
        name += "_"
    low = replace(
        conv,
        name=f"{conv.name}/low",
        output=name,
        weight=conv.weight - high,
        bias=0 * conv.bias,
        activation=ir.IDENTITY,
    )
    # Its range is the worst case, which is still far below the layer's own.
    reach = low.response_to(np.abs(span_of(graph[conv.input])).max(axis=0), np.abs(low.weight))
    reach += np.abs(span_of(graph[conv.residual])).max(axis=0) if conv.residual else 0
    tensor = ir.Tensor(
        name=name,
        shape=output.shape,
        quantizer=ir.Quantizer.for_threshold(reach.max() or 1, bits=16),
        span=np.stack([-reach, reach]),
        sensitivity=output.sensitivity,
    )
    return low, replace(conv, inputs=(conv.input, name), weight=high), tensor

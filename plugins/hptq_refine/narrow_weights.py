"""The `narrow-weights` pass."""

from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.errors import warn
from hptq_tvm.ir import Conv, Graph, Level
from hptq_tvm.pipeline import Pass

from .rounding import weight_noise, with_nearest_weights
from .sampling import check_positive
from .widths import listed

#: A channel has a 32-bit bias, and a shift or two. A table has about four entries a code.
_BYTES_A_CHANNEL, _BYTES_A_TABLE = 6, 1024


@dataclass(frozen=True)
class NarrowWeights(Pass):
    """Pack the weights of the least sensitive layers in 4 bits, until the model fits its flash.

    Layers go in the order of the noise that they add at the outputs for each byte that they save.
    One whose `weight-thresholds.bits` is set keeps that width.

    max-flash: the budget in bytes; `--max-flash` or the target's flash sets it.
    """

    name = "narrow-weights"
    enters_bodies = False
    needs = Level.QUANTIZED | Level.STATISTICS

    max_flash: int | None = None

    def __post_init__(self) -> None:
        check_positive(self.name, max_flash=self.max_flash)

    def apply(self, graph: Graph) -> Graph:
        if self.max_flash is None or (size := flash_bytes(graph)) <= self.max_flash:
            return graph
        narrow = [with_nearest_weights(c, 4) for c in graph.of_type(Conv) if _may_narrow(graph, c)]
        savings = [conv.weight.size // 2 for conv in narrow]
        if sum(savings) < size - self.max_flash:
            warn(
                f"Even with 4-bit weights the model takes about {size - sum(savings):,} bytes,"
                f" over the budget of {self.max_flash:,}. Allow more, or use a smaller model."
            )
        noises = [weight_noise(graph, conv) for conv in narrow]
        chosen = [narrow[index] for index in cheapest_cover(savings, noises, size - self.max_flash)]
        if not chosen:
            return graph
        result = graph.update(nodes=chosen)
        macs = sum(map(graph.macs, chosen))
        return result.with_note(
            f"Narrowed the weights of {listed([conv.name for conv in chosen])} to 4 bits, which"
            f" saves {size - flash_bytes(result):,} bytes of flash and takes no RAM;"
            f" {macs:,} MACs ({macs / graph.macs():.1%}) unpack their weights."
        )


def flash_bytes(graph: Graph) -> int:
    """An estimate of the constants' size. The code is not counted."""
    total = sum(graph[node.output].nbytes for node in graph.of_type(ir.KnownValue))
    for layer in graph.of_type(ir.Layer):
        total += _BYTES_A_TABLE * layer.activation.table_count
        count, bits = layer.weight_storage
        total += count and count * bits // 8 + _BYTES_A_CHANNEL * graph[layer.output].channels
    return total


def cheapest_cover(savings: list[int], costs: list[float], needed: int) -> list[int]:
    """Items whose savings add up to `needed` at a low cost; all of them if none do.

    They are taken by cost for each unit saved, but at each point the cheapest single item that
    would finish the cover is tried too, since the next in order may be far larger than needed.
    """
    order = sorted(range(len(savings)), key=lambda item: costs[item] / savings[item])
    best, least, spent = order, np.inf, 0.0
    ordered_savings, ordered_costs = np.take(savings, order), np.take(costs, order)
    for position, item in enumerate(order):
        finishing = np.where(ordered_savings >= needed, ordered_costs, np.inf)[position:]
        if spent + finishing.min() < least:
            least = spent + finishing.min()
            best = [*order[:position], order[position + int(finishing.argmin())]]
        spent, needed = spent + costs[item], needed - savings[item]
        if needed <= 0:
            break
    return sorted(best)


def _may_narrow(graph: Graph, conv: Conv) -> bool:
    """A depthwise layer has too few weights a channel to be worth packing, or to survive it."""
    assert conv.quantization is not None
    asked = graph.setting(conv.output, "weight-thresholds.bits")
    depthwise = conv.groups > 1 and conv.weight.shape[3] == 1
    return conv.quantization.bits == 8 and asked is None and conv.weight.size > 1 and not depthwise

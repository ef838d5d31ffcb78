"""The steps of the back end, in order."""

from .. import ir
from ..errors import HptqError
from ..target import Target
from .layers import Network, Program, choose_kernels
from .memory import Plan, plan_memory
from .plain import with_plain_twin

#: Kernels and the driver count bytes in 32 bits.
_LARGEST_ARENA = 2**31 - 1
_MOST_NAMED_LAYERS = 4


def build(graph: ir.Graph, target: Target, name: str) -> Program:
    """Choose kernels, plan the arena and generate the code. `name` is made a C identifier."""
    from .emit import emit

    if not all(isinstance(node, ir.IntNode) for node in graph.nodes):
        raise HptqError("Only an integer graph can be built. Run the pass 'lower' on it first.")
    network, plain = with_plain_twin(choose_kernels(graph, target))
    plan = plan_memory(network)
    _check_fit(network, plan)
    return emit(network, plain, plan, name)


def _check_fit(network: Network, plan: Plan) -> None:
    target = network.target
    allowed = _LARGEST_ARENA if target.ram is None else min(target.ram, _LARGEST_ARENA)
    if (needed := plan.size + network.state.size) <= allowed:
        return
    ranked = sorted(zip(plan.in_use, network.layers, strict=True), key=lambda pair: -pair[0])
    peaks = [
        f"{layer.request.node.name!r} ({used:,} bytes in use)"
        for used, layer in ranked[:_MOST_NAMED_LAYERS]
        if used >= min(allowed, 0.9 * ranked[0][0])
    ]
    raise HptqError(
        f"The model needs {needed:,} bytes of RAM, {needed - allowed:,} more than the"
        f" {allowed:,} of target {target.name!r}. The peak is at"
        f" {', '.join(peaks) or 'its inputs'}. Use a smaller input or fewer channels there,"
        " or raise `ram` in the target's descriptor."
    )

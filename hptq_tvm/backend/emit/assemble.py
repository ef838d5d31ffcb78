"""Puts the kernels, the constants, the driver, the self-test and the header together."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from ...progress import track
from .. import tir
from ..layers import CompiledLayer, LayerFacts, Network, Program
from ..memory import Plan, round_up
from ..names import Scope, identifier, model_name
from .c_support import support
from .constants import ConstantPool, StoredArray
from .driver import CallSite, Driver, is_shared, windows_of
from .header import Identity, header
from .kernels import KernelFunction, kernel_functions
from .llvm import compile_objects
from .self_test import check_of_constants, self_test

_PUBLIC = ("run", "run_parallel", "trace", "task", "parallel_for", "constants", "self_test")
_STREAMING = ("reset", "step", "step_parallel", "self_test_in")

_CHOICE = """\
/* The model is here twice. A build that the tuned form does not suit gets the one in plain C. */
#if {condition}
{tuned}
#else /* plain C */
{plain}
#endif /* plain C */
"""


class _Form:
    """One choice of kernels, as C."""

    def __init__(
        self,
        name: str,
        network: Network,
        plan: Plan,
        pool: ConstantPool,
        scope: Scope,
        traces: dict[CompiledLayer, Any],
        prefix: str = "",
    ) -> None:
        """`traces` keeps the TIR of layers for other forms. `prefix` starts each new name."""
        self._name, self._network, self._plan = name, network, plan
        self.facts = [LayerFacts("view" if x.inputs else "constant") for x in network.graph.nodes]
        stages = {x: s for s in plan.stages for x in network.layers[s.start : s.stop]}
        for layer, stage in track(stages.items(), "Generating kernels"):
            if layer not in traces:
                banded = is_shared(network, stage) or bool(stage.paces)
                windows = list(windows_of(layer, stage))
                traces[layer] = tir.trace(
                    layer.kernel, layer.request, banded=banded, windows=windows
                )
        functions = kernel_functions({x: traces[x] for x in stages}, name, scope, prefix)
        self._calls: dict[CompiledLayer, CallSite] = {}
        for (layer, stage), in_use in zip(stages.items(), plan.in_use, strict=True):
            function, before = functions[layer], pool.size
            constants = _constant_arguments(network, layer, function, pool, prefix)
            self._calls[layer] = CallSite(function, constants)
            self.facts[layer.number] = LayerFacts(
                layer.kernel.name, function.symbol, pool.size - before, in_use, bool(stage.paces)
            )
        calls = self._calls.values()
        self.functions = list(dict.fromkeys(call.function for call in calls))
        self.constants = dict.fromkeys(x for call in calls for x in call.constants.values())

    def source(self, defined: Collection[StoredArray] = ()) -> str:
        """All but the constants that are `defined` already."""
        name, network = self._name, self._network
        kernels = [function.text for function in self.functions]
        called = set(re.findall(r"\w+(?=\()", "".join(kernels))) if network.routines else set()
        routines = (text for routine, text in network.routines.items() if routine in called)
        constants = [constant.definition for constant in self.constants if constant not in defined]
        if network.target.llvm:
            constants = [f"HPTQ_EXTERN const uint8_t {name}_constants[];\n"] * bool(constants)
        return "\n".join([
            *(f"{piece.strip()}\n" for piece in (*network.prelude, *routines)),
            *kernels,
            *constants,
            Driver(name, network, self._plan, self._calls).source(),
            check_of_constants(self.constants),
        ])  # fmt: skip


def emit(network: Network, plain: Network | None, plan: Plan, name: str) -> Program:
    """`plain` has the same layers with other kernels, for builds that `network` does not suit."""
    name, graph, target = model_name(name), network.graph, network.target
    scope, traces = Scope(_public_names(name, network)), dict[CompiledLayer, Any]()
    pool, identity = ConstantPool(name, target, scope), Identity.of(name, network)
    tuned = _Form(name, network, plan, pool, scope, traces)
    if plain is None:
        code = tuned.source()
    else:
        twins = dict(zip(network.layers, plain.layers, strict=True))
        same = replace(plan, scratch={twins[layer]: at for layer, at in plan.scratch.items()})
        code = _either(network, tuned, _Form(name, plain, same, pool, scope, traces, "plain_"))
    code += self_test(name, network, plan)
    shared = (network.layers[s.start].kernel.scratch for s in plan.stages if is_shared(network, s))
    thread_bytes = round_up(max(shared, default=0), network.alignment)
    places = {p.tensor: network.places[p.tensor] for p in graph.plain_inputs + graph.plain_outputs}
    offsets = {tensor: plan.offsets[place.owner] + place.offset for tensor, place in places.items()}
    by_symbol = {function.symbol: function.tir for function in tuned.functions}
    opening = f'/* {identity.sentences} */\n#include "{name}.h"\n'
    return Program(
        name=name,
        graph=graph,
        target=target,
        header=header(identity, network, offsets, plan.size, thread_bytes),
        source="\n".join([opening, support(code, name, target), code]),
        objects=compile_objects(by_symbol, target.llvm) if target.llvm else (),
        constants=bytes(pool.blob),
        arena_bytes=plan.size,
        thread_bytes=thread_bytes,
        offsets=offsets,
        layers=tuple(tuned.facts),
        functions=by_symbol,
        state_bytes=network.state.size,
        model_hash=identity.hash,
    )


def _either(network: Network, tuned: _Form, plain: _Form) -> str:
    common = {constant: None for constant in tuned.constants if constant in plain.constants}
    condition = " && \\\n    ".join(f"({x})" for x in ("!defined(HPTQ_PLAIN_C)", *network.needs))
    forms = {"tuned": tuned.source(common), "plain": plain.source(common)}
    choice = _CHOICE.format(condition=condition, **forms)
    return "\n".join([*(constant.definition for constant in common), choice])


def _public_names(name: str, network: Network) -> Iterator[str]:
    yield from (f"{name}_{word}" for word in (*_PUBLIC, *_STREAMING))
    for role, ports in (("input", network.graph.inputs), ("output", network.graph.outputs)):
        for number in range(len(ports)):
            yield from (f"{name}_{role}{number}", f"{name}_{role}{number}_t")


def _constant_arguments(
    network: Network,
    layer: CompiledLayer,
    function: KernelFunction,
    pool: ConstantPool,
    prefix: str,
) -> dict[int, StoredArray]:
    first = len(layer.reads) + len(layer.request.outputs)
    arrays = dict(enumerate(layer.kernel.constants.items(), first))
    for position, read in enumerate(layer.reads):
        if read.place.owner in network.constants:
            arrays[position] = "codes", network.codes(layer, read)
    return {
        position: pool.add(f"{prefix}layer{layer.number}_{identifier(name)}", values)
        for position, (name, values) in arrays.items()
        if position in function.passed
    }

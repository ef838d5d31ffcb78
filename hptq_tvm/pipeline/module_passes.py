"""Makes each pass a TVM module pass, which verifies what it leaves and records what it changed."""

from collections import Counter
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace

import numpy as np
import tvm_ffi
from tvm.ir import IRModule
from tvm.ir.transform import Pass as TvmPass
from tvm.ir.transform import PassContext
from tvm.ir.transform import module_pass as tvm_module_pass

from .. import ir
from ..errors import HptqError
from ..ir import Graph, Level
from .base import Pass, check_order
from .bodies import applied
from .samples import in_roles_of

# An exception that crosses TVM becomes a RuntimeError, unless its class is registered.
tvm_ffi.register_error(HptqError)
tvm_ffi.register_error(ir.InvalidIr)

_PHRASES = {
    "weight": "changed the weights of {} layer",
    "bias": "changed the bias of {} layer",
    "pad_value": "changed the padding of {} layer",
    "activation": "changed the activation of {} layer",
    "body": "changed the body of {} layer",
    "inputs": "rewired {} layer",
    "codes": "rounded the weights of {} layer",
    "bias_correction": "corrected the bias of {} layer",
    "quantizer": "set the grid of {} tensor",
    "statistics": "updated the statistics of {} tensor",
    "fidelity": "measured {} tensor",
    "scale": "rescaled {} input or output",
}


def module_pass(step: Pass, on_error: Callable[[BaseException], None] | None = None) -> TvmPass:
    """`on_error` sees an exception as it was raised, before TVM has translated it."""

    def transform(module: IRModule, _context: PassContext) -> IRModule:
        try:
            return ir.to_module(_checked(step, step.read(module)))
        except BaseException as error:
            if on_error:
                on_error(error)
            raise

    return tvm_module_pass(transform, opt_level=0, name=step.name)


def _checked(step: Pass, graph: ir.Graph) -> ir.Graph:
    check_order([step], graph.level)
    with in_roles_of(graph) as use:
        result = applied(step, graph)
    if not isinstance(result, ir.Graph):
        raise ir.InvalidIr(f"it returned {type(result).__name__}, not a Graph")
    ir.verify(result)
    if missing := step.gives & ~result.level:
        raise ir.InvalidIr(f"it did not give the level {missing.name} that it states")
    record = ir.Step(text=str(step), changes=describe_changes(graph, result))
    if record.changes and Level.FLOAT in result.level and result.assessment is graph.assessment:
        result = replace(result, assessment=None)  # It was of another model.
    if record.changes and use.took_all and result.roles:
        result = replace(result, roles=replace(result.roles, unseen=False))
    return replace(result, history=(*result.history, record))


def describe_changes(before: Graph, after: Graph) -> tuple[str, ...]:
    if after.level == Level.INTEGER != before.level:
        return (_counted("lowered {} layer", len(after.nodes)),)
    counts: Counter[str] = Counter()
    for node in after.nodes:
        old = before.producer(node.output)
        counts.update(_differing(old, node))
        counts.update(
            _differing(getattr(old, "quantization", None), getattr(node, "quantization", None))
        )
    for name, tensor in after.tensors.items():
        counts.update(_differing(before.tensors.get(name), tensor))
    counts["scale"] = sum(
        not _same(old, new)
        for old, new in zip(
            before.inputs + before.outputs, after.inputs + after.outputs, strict=False
        )
    )
    phrases = [_counted(phrase, counts[key]) for key, phrase in _PHRASES.items() if counts[key]]
    if grown := len(after.nodes) - len(before.nodes):
        phrases.insert(0, _counted(f"{'added' if grown > 0 else 'removed'} {{}} layer", abs(grown)))
    return tuple(phrases)


def _counted(phrase: str, count: int) -> str:
    return phrase.format(count) + "s" * (count != 1)


def _differing(old: object, new: object) -> list[str]:
    if old is new or not is_dataclass(new):
        return []
    names = (field.name for field in fields(new))
    return [name for name in names if not _same(getattr(old, name, None), getattr(new, name))]


def _same(old: object, new: object) -> bool:
    if old is new:
        return True
    if is_dataclass(new):
        return type(old) is type(new) and not _differing(old, new)
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return np.array_equal(np.asarray(old), np.asarray(new))
    if isinstance(new, tuple) and isinstance(old, tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(new, dict) and isinstance(old, dict):
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in new)
    return old == new

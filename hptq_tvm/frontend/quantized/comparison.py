"""Compares a twin with its file's runtime, an operator at a time.

End to end the two differ by all of the file's rounding, which could hide a wrong operator. So each
operator of the twin is given the runtime's own inputs, and must come within its rounding.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from onnx import helper

from ...errors import HptqError
from ...ir import Array
from ..onnx_model import OnnxModel
from ..topology import reads, subgraphs, variables
from ..translation import Values
from .model import TwinnedModel, traced

#: The error that is allowed, as shares of a tensor's root mean square. A float operator differs
#: by the order of its sums, and a quantized one also by the tables that stand for its functions.
_OF_FLOAT, _OF_ROUNDED = 1e-3, 0.05
#: A loop, or an operator that rounds as it runs, rounds at places that the runtime does not show.
_OF_HIDDEN = 0.3
#: Rounding errs by 0.3 steps. An integer mean or softmax may be a step or two off throughout.
_STEPS = 2.0
#: onnxruntime's sigmoid and tanh are only this exact, however small their result.
_ABSOLUTE = 5e-7
#: Among whole numbers, such as indices, this share may differ where float noise breaks a tie.
_TIES = 0.01
_GIVEN = "/witnessed"


def compare(model: TwinnedModel, steps: Sequence[Values], states: Mapping[str, str]) -> None:
    """Raise at the first tensor that differs. `states` are those that the user has named."""
    names, hidden = _checkpoints(model)
    shapes = model.whole.inputs
    state = {start: np.zeros([n or 1 for n in shapes[start]], np.float32) for start in states}
    feeds, truths = list[Values](), list[Values]()

    def feed(sample: Values) -> Values:
        known = {a: truths[-1][b].reshape(state[a].shape) for a, b in states.items() if truths}
        rounded = {
            n: x.decode(x.encode(sample[n])) for n in sample if (x := model.twin.codes.get(n))
        }
        feeds.append({**sample, **rounded, **state, **known})
        return feeds[-1]

    for result in model.witness_steps(map(feed, steps), names) if names else ():
        truths.append(result)
    if not truths:
        return
    given = (
        x | {name + _GIVEN: y[name] for name in names}
        for x, y in zip(map(dict, feeds), truths, strict=True)
    )
    results = traced(_taught(model.whole, truths[0]), names, given, model.states)
    for found, truth in zip(results, truths, strict=True):
        for name in names:
            share = _OF_HIDDEN if name in hidden else _OF_ROUNDED if model.rounds else _OF_FLOAT
            codes = model.twin.codes.get(name)
            if how := _difference(found[name], truth[name], share, codes.scale if codes else 0):
                raise HptqError(
                    f"{model}: after the import, tensor {name!r} differs from that of"
                    f" {model.witness}: {how}. If the file is not damaged, report the operator that"
                    " writes it as a bug. --outputs can cut the model before it."
                )


def _checkpoints(model: TwinnedModel) -> tuple[list[str], set[str]]:
    """The tensors to compare, in order, and those of them that hidden rounding comes before."""
    twin, graph = model.twin, model.whole.proto.graph
    meant = {*twin.codes, *twin.dynamic, *model.outputs} if model.is_onnx else model.witnessed
    compared = meant & model.witnessed & variables(graph)
    names, hidden = [], set[str]()
    for node in graph.node:
        passed_on = (hidden - compared) | twin.dynamic | model.states.keys()
        rounds = (
            model.hides_rounding or any(subgraphs(node)) or not passed_on.isdisjoint(reads(node))
        )
        hidden.update(node.output if model.rounds and rounds else ())
        names += [name for name in node.output if name in compared]
    return names, hidden


def _taught(model: OnnxModel, truth: Values) -> OnnxModel:
    """The model in which each of these tensors is still computed, but is read from a new input."""
    proto = onnx.ModelProto()
    proto.CopyFrom(model.proto)
    for node in proto.graph.node:
        node.input[:] = [name + _GIVEN if name in truth else name for name in node.input]
    for name, values in truth.items():
        kind = helper.np_dtype_to_tensor_dtype(values.dtype)
        proto.graph.input.append(helper.make_tensor_value_info(name + _GIVEN, kind, values.shape))
    return OnnxModel(proto, proto, model.source)


def _difference(found: Array, truth: Array, share: float, step: float) -> str | None:
    if found.shape != truth.shape:
        return f"its shape is {list(found.shape)}, not {list(truth.shape)}"
    if truth.dtype.kind != "f":
        wrong = np.count_nonzero(found != truth)
        return f"in {wrong:,} of {truth.size:,} values" if wrong > _TIES * truth.size else None
    finite = np.isfinite(truth)
    if not finite.any():
        return None
    truth = truth[finite].astype(np.float64)
    error, size = (np.sqrt(np.mean(x**2)) for x in (found[finite] - truth, truth))
    if error <= share * size + _STEPS * step + _ABSOLUTE:
        return None
    return f"by {error:.3g} as a root mean square, where its own is {size:.3g}"

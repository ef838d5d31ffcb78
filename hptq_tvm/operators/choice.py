"""ONNX's Where and Cast, which become whichever nodes their operands call for."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..frontend import Converter, SourceNode, Unsupported
from ..frontend.builder import View
from ..frontend.expressions import call
from ..frontend.layout import compact, natural_layout
from ..frontend.masked import Masked
from ..frontend.masks import CERTAIN, LEAST_SAMPLED
from ..frontend.source_node import SourceValue
from .binary import combine
from .compare import compared, is_zero_where, truth
from .map import extend
from .substitute import substituted

_GREATEST = float(np.finfo(np.float32).max)


def _where(node: SourceNode) -> SourceValue:
    test, yes, no = operands = [node.value(position) for position in range(3)]
    shape, whole = np.broadcast_shapes(*(x.shape for x in operands)), node.holds_integers(1)
    if isinstance(test, np.ndarray) and np.all(test == test.flat[0]):
        chosen = yes if test.flat[0] else no
        if isinstance(chosen, np.ndarray):
            return np.broadcast_to(chosen, shape)
        return chosen if chosen.shape == shape else _spread(node.as_view(chosen), shape)
    if not whole and (chain := extend(node, operands, partial(call, "if_positive"))):
        return chain
    for hides, fill, scores in ((True, yes, no), (False, no, yes)):
        if not whole and isinstance(fill, np.ndarray) and fill.size == 1:
            if abs(level := float(np.clip(fill.item(), -_GREATEST, _GREATEST))) >= LEAST_SAMPLED:
                return _masked(node, test, hides, scores, level)
            if hides and not level and (quotient := _guarded_quotient(node, test, scores)):
                return quotient
    if isinstance(test, np.ndarray):
        return View(np.where(test, *(node.as_view(x).addresses for x in (yes, no))))
    return _selected(node, truth(node, test), node.as_view(yes), node.as_view(no), shape)


def _spread(x: View, shape: tuple[int, ...]) -> View:
    return View(np.broadcast_to(x.addresses, shape), x.site)


def _masked(
    node: SourceNode, test: SourceValue, hides: bool, scores: SourceValue, level: float
) -> SourceValue:
    """A huge value in the place of some scores, as the sum in which the frontend knows a mask."""
    shape = np.broadcast_shapes(test.shape, scores.shape)
    if isinstance(test, View) and not isinstance(scores, np.ndarray):
        if is_zero_where(node.builder, node.as_view(scores).addresses, test, not hides):
            scores = np.zeros(1, np.float32)
        test = View(compact(test.addresses), test.site)
    if isinstance(test, np.ndarray):
        is_open: SourceValue = (test != hides).astype(np.float32)
        penalty: SourceValue = np.where(test != hides, np.float32(0), np.float32(level))
    else:
        is_open = truth(node, test, negated=hides)
        penalty = combine(
            node, "mul", combine(node, "sub", np.array(1.0), is_open), np.array(level)
        )
    if abs(level) < CERTAIN:  # Only a greater one drowns the scores that it is added to.
        scores = combine(node, "mul", scores, is_open)
    result = combine(node, "add", scores, penalty)
    return result if result.shape == shape else _spread(node.as_view(result), shape)


def _guarded_quotient(node: SourceNode, test: SourceValue, other: SourceValue) -> View | None:
    """`Where(b == 0, 0, a / b)`, whose quotient alone would not be finite."""
    if not isinstance(test, View) or not isinstance(other, View):
        return None
    builder = node.builder
    result, *others = builder.owners(other.addresses)
    division = builder.nodes.get(result.name)
    if others or division is None or not hasattr(division, "guarded"):
        return None
    divisors = np.broadcast_to(builder.addresses(builder.tensor(division.inputs[1])), result.shape)
    if not is_zero_where(
        builder, divisors.ravel()[other.addresses - builder.base(result)], test, True
    ):
        return None
    inputs = list(map(builder.tensor, division.inputs))
    guarded = builder.emit(replace(division, guarded=True), inputs)  # type: ignore[call-arg]
    return View(other.addresses - builder.base(result) + builder.base(guarded))


def _selected(node: SourceNode, test: View, yes: View, no: View, shape: tuple[int, ...]) -> View:
    builder = node.builder
    if builder.values_at(no.addresses) is not None or no.addresses.size < yes.addresses.size:
        test, yes, no = truth(node, test, negated=True), no, yes
    layout = natural_layout(builder, _spread(no, shape).addresses)
    gate, other, scores = (layout.arrange(x.addresses) for x in (test, yes, no))
    gated = Masked(scores, np.zeros(layout.shape), gate, level=-1.0)
    result = substituted(builder, gated, compact(other))
    if node.holds_integers(1):
        writer = builder.nodes[builder.owner(result.flat[0]).name]
        for name in (*writer.inputs[:2], writer.output):
            builder.keep_whole(builder.tensor(name))
    return View(result.ravel()[layout.offsets])


def _cast(node: SourceNode) -> SourceValue:
    from onnx import helper

    if node.kind == "Cast":
        wanted = np.dtype(helper.tensor_dtype_to_np_dtype(node.attribute("to", 1)))
    else:
        like = node.value(1)
        wanted = like.dtype if isinstance(like, np.ndarray) else np.dtype(node.types.get(1, "f4"))
    x, given = node.value(), np.dtype(node.types.get(0, "f4"))
    if wanted == np.float32 or (wanted.kind in "iub" and given.kind == "b"):
        return x
    if wanted.kind == "b":
        return compared(node, "equal", [x, np.array(0)], negated=True, whole=given.kind != "f")
    if wanted.kind not in "iu":
        raise Unsupported("it casts to a type that is no float type, integer or truth value")
    if given.kind != "f" and (wanted.itemsize >= 4 or np.can_cast(given, wanted)):
        return x
    # The samples of an input are checked to be whole numbers, so that nothing is cut off.
    owners = node.builder.owners(node.as_view(x).addresses)
    computed = (tensor for tensor in owners if tensor.name in node.builder.nodes)
    if wanted.itemsize < 4 or not all(map(node.builder.is_whole, computed)):
        raise Unsupported(
            "it cuts off a fraction or high bits, which a cast to a float type does not"
        )
    for tensor in owners:
        node.builder.keep_whole(tensor)
    return x


_CAST = (
    "nothing, or `compare` for a cast to `bool`. Only a model's input, which must then hold whole"
    " numbers, may go from float to an integer."
)
_WHERE = "a step of a table, a [mask](#masks), a `move` if the test is constant, or `substitute`."
CONVERTERS = {
    "Cast": Converter(_cast, elementwise=True, takes_integers="indices", summary=_CAST),
    "CastLike": Converter(_cast, 2, elementwise=True, takes_integers="indices", summary=_CAST),
    "Where": Converter(_where, None, elementwise=True, takes_integers="indices", summary=_WHERE),
}

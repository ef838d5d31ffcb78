"""The one message for all the nodes that cannot be compiled, with the cut that avoids them."""

import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set

import onnx

from .model import Refusal
from .source_node import converter_for
from .topology import CONTROL_FLOW, SHAPE_READERS, reads, subgraphs, variables
from .translation import Translation

_VALUE_SHAPED = ("NonZero", "NonMaxSuppression", "Unique", "Compress")
_PRODUCTS = (
    "Attention",
    "Conv",
    "ConvTranspose",
    "Einsum",
    "GRU",
    "Gemm",
    "LSTM",
    "LinearClassifier",
    "LinearRegressor",
    "MatMul",
    "RNN",
)
_RANDOM = ("Random", "StatelessRandom", "Bernoulli", "Multinomial")


class NodesRefused(Exception):
    """What the importer found, from which the model makes a `Refusal`."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        self.reasons = reasons


def refused(node: onnx.NodeProto, reason: str) -> onnx.NodeProto:
    """A stand-in for a node, which the importer will refuse for this reason."""
    parts = node.op_type, node.input, node.output, node.name
    return onnx.helper.make_node(*parts, doc_string=reason, domain=Translation.REFUSED)


def obstacle(node: onnx.NodeProto, variable: Set[str]) -> str | None:
    """Why a node cannot be compiled whatever its shapes, given the tensors that vary."""
    kind, converter = node.op_type, converter_for(node.op_type, node.domain)
    if converter and any(name in variable for name in node.output):
        for name in node.input[converter.variables :] if converter.variables else ():
            if name in variable:
                return f"its input {name!r} must be a constant"
        return converter.obstacle([name in variable for name in node.input])
    if node.domain == Translation.REFUSED:
        return node.doc_string
    if kind.endswith("uantizeLinear") and not any(name in variable for name in node.output):
        return None
    if kind.startswith("TreeEnsemble"):
        return "a tree ensemble has branches, and no layers to quantize; use a compiler for trees"
    if node.domain and node.domain != "ai.onnx.ml":
        return f"operators of the domain {node.domain!r} are not compiled"
    if kind in CONTROL_FLOW:
        return None  # Only the importer can tell whether its course is known.
    if any(subgraphs(node)):
        return "this control flow is not compiled"
    if kind.startswith(_RANDOM):
        return "its result is random; export the model without its training-only layers"
    if not any(name in variable for name in node.output):
        return None
    if kind in _VALUE_SHAPED:
        return "the shape of its result depends on values"
    return "this operator is not compiled"


def obstacles(graph: onnx.GraphProto, given: Set[str] | None = None) -> dict[str, str]:
    variable = variables(graph, given)
    return {node.name: reason for node in graph.node if (reason := obstacle(node, variable))}


def refusal(
    source: str, graph: onnx.GraphProto, reasons: Mapping[str, str], cut: Sequence[str]
) -> Refusal:
    """`reasons` is keyed by node name."""
    groups = defaultdict(list)
    for node in graph.node:
        if node.name in reasons:
            groups[node.op_type, reasons[node.name]].append(repr(node.name))
    count = "1 node" if len(reasons) == 1 else f"{len(reasons)} nodes"
    lines = [f"{source}: {count} cannot be compiled."]
    lines += [f"  {kind} {', '.join(names)}: {why}." for (kind, why), names in groups.items()]
    if cut:
        advice = "To compile what comes before, and do the rest in your own code, add:\n"
        advice += f"  --outputs {shlex.join(cut)}"
    else:
        advice = (
            "No layer with weights comes before, so --outputs cannot help: change the model itself."
        )
    return Refusal("\n".join(lines), advice)


def cut_before(graph: onnx.GraphProto, refused: Mapping[str, str]) -> list[str]:
    """The last tensors that no refused node comes before, and that some product does."""
    lost: set[str] = set()
    worked: set[str] = set()
    variable = variables(graph)
    wanted = []
    for node in graph.node:
        if node.name in refused or lost.intersection(reads(node)):
            lost.update(filter(None, node.output))
            wanted += [] if node.op_type in SHAPE_READERS else reads(node)
        elif node.op_type in _PRODUCTS or worked.intersection(node.input):
            worked.update(variable.intersection(node.output))
    wanted += [value.name for value in graph.output]
    return [name for name in dict.fromkeys(wanted) if name in worked]

"""The operators of ai.onnx.ml that scikit-learn's scalers and linear models are exported as."""

from typing import Any

import numpy as np

from ..frontend import Converter, SourceNode, Symbol, Unsupported
from ..frontend.source_node import SourceValue
from ..ir import Array
from .binary import quotient
from .compare import compared, one_hot
from .embedding import gathered
from .norm.converters import unit_length


def _floats(node: SourceNode, name: str, default: float = 0.0) -> Array:
    return np.asarray(node.attribute(name) or default, np.float32)


def _rows(node: SourceNode) -> Symbol:
    x = Symbol(node.build, node.view())
    return x.reshape(-1, x.shape[-1])


def _scaler(node: SourceNode) -> Symbol:
    x = Symbol(node.build, node.view())
    return (x - _floats(node, "offset")) * _floats(node, "scale", 1.0)


def _normalizer(node: SourceNode) -> Any:
    if (kind := node.attribute("norm", "MAX")) != "MAX":
        return unit_length(node, -1, {"L1": 1, "L2": 2}[kind])
    top = node.build.onnx("ReduceMax", node.view(), [-1])
    return quotient(node, node.view(), node.build._view(top), guarded=True)


def _transformed(node: SourceNode, scores: Symbol) -> Symbol:
    kind = node.attribute("post_transform", "NONE")
    if kind not in ("NONE", "LOGISTIC", "SOFTMAX"):
        raise Unsupported(f"its post_transform {kind} is not compiled")
    name = "Sigmoid" if kind == "LOGISTIC" else "Softmax"
    return scores if kind == "NONE" else node.build.onnx(name, scores)


def _linear(node: SourceNode) -> tuple[Symbol, Array, Array]:
    x = _rows(node)
    weight = _floats(node, "coefficients").reshape(-1, x.shape[1])
    return x, weight, _floats(node, "intercepts") + np.zeros(len(weight), np.float32)


def _regressor(node: SourceNode) -> Symbol:
    x, weight, bias = _linear(node)
    return _transformed(node, x @ weight.T + bias)


def _classifier(node: SourceNode) -> list[Any]:
    x, weight, bias = _linear(node)
    names = node.attribute("classlabels_strings")
    classes = np.asarray(node.attribute("classlabels_ints") or range(len(names)))
    if len(weight) == 1 and len(classes) == 2:
        raise Unsupported("it has one score for two classes, on which runtimes disagree")
    scores = x @ weight.T + bias
    best = node.build.onnx("ArgMax", scores, axis=1).reshape(-1)
    return [_labels(node, classes, best), _transformed(node, scores)]


def _labels(node: SourceNode, classes: Array, numbers: Symbol) -> Any:
    """Classes that have names are given by their numbers."""
    if classes.dtype.kind not in "fiu" or np.array_equal(classes, np.arange(len(classes))):
        for tensor in node.builder.owners(node.build._view(numbers).addresses):
            node.builder.keep_whole(tensor, len(classes))
        return numbers
    classes = classes if np.any(classes % 1) else classes.astype(np.int64)
    return gathered(node, classes, node.build._view(numbers), 0)


def _extractor(node: SourceNode) -> Any:
    data, indices = node.operands
    shape = (*(data.shape[:-1] or (1,)), -1)
    if isinstance(indices, np.ndarray):
        return data[..., indices.ravel()].reshape(shape)
    if not isinstance(data, np.ndarray) or data.ndim > 1:
        raise Unsupported("indices that vary may only pick from a constant list")
    return _labels(node, data, indices.reshape(shape))


def _vectorizer(node: SourceNode) -> Symbol:
    parts = [x.reshape(x.shape[0], -1) if len(x.shape) > 1 else x[None] for x in node.operands]
    if [x.shape[1] for x in parts] != list(node.attribute("inputdimensions", ())):
        raise Unsupported("its inputs do not have the lengths that it states")
    return node.build.onnx("Concat", *parts, axis=1)


def _encoder(node: SourceNode) -> SourceValue:
    if not (classes := node.attribute("cats_int64s")):
        raise Unsupported("its categories are text; number them before the model")
    return one_hot(node, node.view(), np.asarray(classes))


def _binarizer(node: SourceNode) -> SourceValue:
    operands = node.value(), _floats(node, "threshold")
    return compared(node, "greater", operands, whole=node.holds_integers(0))


def _converter(convert: Any, summary: str, variables: int | None = 1, **facts: Any) -> Converter:
    return Converter(convert, variables, takes_integers="indices", summary=summary, **facts)


_MOVES = "a `move`, or nothing."
_CONVERTERS = {
    "Scaler": _converter(_scaler, "`affine`, which folds into a layer."),
    "Normalizer": _converter(_normalizer, "`norm` or `divide`."),
    "Binarizer": _converter(_binarizer, "`compare`."),
    "OneHotEncoder": _converter(_encoder, "`compare`. The categories are integers."),
    "LinearRegressor": _converter(_regressor, "`conv`."),
    "LinearClassifier": _converter(
        _classifier, "`conv`, `argmax` and `softmax` or a table.", gives_integers=True
    ),
    "ArrayFeatureExtractor": _converter(_extractor, "a `move`, or `embedding` for labels.", 2),
    "FeatureVectorizer": _converter(_vectorizer, _MOVES, None),
    "ZipMap": _converter(SourceNode.value, "nothing: its rows come out as one array."),
}
CONVERTERS = {f"ai.onnx.ml.{kind}": converter for kind, converter in _CONVERTERS.items()}

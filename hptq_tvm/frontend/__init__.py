"""From a source model to a float graph. ONNX is loaded only when a model is read."""

from .decomposition import decompose
from .limits import Unsupported
from .model import Frontend, SourceModel, check_import, read_model
from .source_node import Composer, Converter, SourceNode, Symbol
from .translation import Translation

__all__ = [
    "Composer", "Converter", "Frontend", "SourceModel", "SourceNode", "Symbol", "Translation",
    "Unsupported",
]  # fmt: skip

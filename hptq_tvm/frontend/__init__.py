"""From a source model to a float graph. ONNX is loaded only when a model is read."""

from __future__ import annotations

from .check import check_import
from .decomposition import decompose
from .limits import Unsupported
from .model import Frontend, SourceModel, read_model
from .source_node import Composer, Converter, SourceNode, Symbol

__all__ = [
    "Composer",
    "Converter",
    "Frontend",
    "SourceModel",
    "SourceNode",
    "Symbol",
    "Unsupported",
]

"""The integer graph as standard QDQ ONNX, for other runtimes and NPU toolchains."""

from .model import to_onnx
from .writer import OnnxWriter

__all__ = ["OnnxWriter"]

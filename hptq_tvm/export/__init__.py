"""The integer graph as standard QDQ ONNX, for other runtimes and NPU toolchains."""

from .model import to_onnx

__all__: list[str] = []

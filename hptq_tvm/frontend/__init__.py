"""From an ONNX model to a float graph in the `hptq` dialect."""

from ._check import check_import
from ._model import Frontend, Model, read_model

__all__ = ["Frontend", "Model", "check_import", "read_model"]

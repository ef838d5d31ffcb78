"""From an ONNX model, or a Relax module, to a float graph in the `hptq` dialect."""

from .check import check_import
from .model import Frontend, Model, import_relax, read_model

__all__ = ["Frontend"]

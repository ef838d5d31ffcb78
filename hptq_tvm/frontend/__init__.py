"""From an ONNX model, or a Relax module, to a float graph in the `hptq` dialect."""

from ._check import check_import
from ._model import Frontend, Model, import_relax, read_model

__all__ = ["Frontend"]

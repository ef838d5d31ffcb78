"""TVM's modules, imported when first used. So an operator's module loads without TVM."""

from importlib import import_module
from typing import Any


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        value = vars(self)[attribute] = getattr(import_module(self._name), attribute)
        return value


tirx: Any = _LazyModule("tvm.tirx")
tvm_ir: Any = _LazyModule("tvm.ir")

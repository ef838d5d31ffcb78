"""The built-in operators, as a plugin. Each module holds all that is its operator's own.

That is its float and its integer node, its kernels for calibration and for any target, its QDQ
form, and its converters from ONNX. Only tuned kernels are elsewhere, with their targets.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..frontend import Converter
from ..hookspecs import hookimpl
from ..ir import Node
from . import affine, argmax, binary, map, pool, resize, softmax
from .classes import CLASSES
from .conv import converters as conv
from .move import converters as move

__all__: list[str] = []


@hookimpl
def hptq_operators() -> list[type[Node]]:
    return list(CLASSES.values())


@hookimpl
def hptq_converters() -> dict[str, Converter]:
    modules = (affine, argmax, binary, conv, map, move, pool, resize, softmax)
    return {kind: one for module in modules for kind, one in module.CONVERTERS.items()}

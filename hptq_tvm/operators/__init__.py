"""The built-in operators, as a plugin. Each module holds all that is its operator's own.

That is its float and its integer node, its kernels for calibration and for any target, its QDQ
form, and its converters from ONNX. Only tuned kernels are elsewhere, with their targets.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..hookspecs import hookimpl

if TYPE_CHECKING:
    from ..frontend import Converter
    from ..ir import Node

__all__: list[str] = []


@hookimpl
def hptq_operators() -> list[type[Node]]:
    from .classes import CLASSES

    return list(CLASSES.values())


@hookimpl
def hptq_converters() -> dict[str, Converter]:
    from . import affine, argmax, binary, map, pool, resize, softmax
    from .conv import converters as conv
    from .move import converters as move

    modules = (affine, argmax, binary, conv, map, move, pool, resize, softmax)
    return {kind: one for module in modules for kind, one in module.CONVERTERS.items()}

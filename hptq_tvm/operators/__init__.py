"""The built-in operators, as a plugin. Each module holds all that is its operator's own.

That is its float and its integer node, its kernels for calibration and for any target, its QDQ
form, and its converters from ONNX. Only tuned kernels are elsewhere, with their targets.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..frontend import Converter
from ..hookspecs import hookimpl
from ..ir import Node
from . import (
    affine,
    argmax,
    binary,
    choice,
    classical,
    compare,
    map,
    pool,
    reductions,
    resize,
    softmax,
)
from .classes import CLASSES
from .conv import converters as conv
from .matmul import transformers
from .move import converters as move
from .norm import converters as norm
from .scan import recurrent

__all__: list[str] = []


@hookimpl
def hptq_operators() -> list[type[Node]]:
    return [kind for kind in CLASSES.values() if issubclass(kind, Node)]


@hookimpl
def hptq_converters() -> dict[str, Converter]:
    modules = (
        conv,
        transformers,
        recurrent,
        affine,
        norm,
        binary,
        map,
        compare,
        choice,
        pool,
        reductions,
        softmax,
        argmax,
        resize,
        move,
        classical,
    )
    return {kind: one for module in modules for kind, one in module.CONVERTERS.items()}

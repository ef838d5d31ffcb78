"""Runs float and quantized graphs on the Relax VM, and collects their statistics."""

from .executor import Executor, run_float, run_node
from .fidelity import Sqnr, sqnr
from .program import Buffer, FloatProgram
from .statistics import collect_statistics

__all__ = [
    "Buffer", "Executor", "FloatProgram", "Sqnr", "collect_statistics", "run_float", "run_node",
    "sqnr",
]  # fmt: skip

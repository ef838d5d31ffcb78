"""Runs float and quantized graphs on the Relax VM, and collects their statistics."""

from .doubt import scorer_of, with_blends
from .executor import Executor, run_float, run_node
from .fidelity import Sqnr, sqnr, unit_groups
from .judge import Estimate, Judge
from .program import Buffer, FloatProgram
from .statistics import collect_statistics

__all__ = [
    "Buffer", "Estimate", "Executor", "FloatProgram", "Judge", "Sqnr", "collect_statistics",
    "run_float", "run_node", "scorer_of", "sqnr", "unit_groups", "with_blends",
]  # fmt: skip

"""Runs float and quantized graphs on the Relax VM, and collects their statistics."""

from .doubt import scorer_of, with_blends
from .executor import Executor, run_float, run_node
from .fidelity import Sqnr, sqnr, unit_groups
from .gradients import backward, through_time, with_arguments
from .judge import Estimate, Judge
from .program import Buffer, FloatProgram
from .runs import judged_part
from .statistics import collect_statistics

__all__ = [
    "Buffer", "Estimate", "Executor", "FloatProgram", "Judge", "Sqnr", "backward",
    "collect_statistics", "judged_part", "run_float", "run_node", "scorer_of", "sqnr",
    "through_time", "unit_groups", "with_arguments", "with_blends",
]  # fmt: skip

"""Runs float and quantized graphs on the Relax VM, and collects their statistics."""

from .executor import Executor, run_float, run_node
from .fidelity import Sqnr, sqnr
from .statistics import collect_statistics

__all__ = ["Executor", "Sqnr", "collect_statistics", "run_float", "run_node", "sqnr"]

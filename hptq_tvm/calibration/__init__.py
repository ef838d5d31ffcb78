"""Runs float and quantized graphs on the Relax VM, and collects their statistics."""

from ._executor import Executor, run_float, run_node
from ._sqnr import Sqnr, sqnr
from ._statistics import collect_statistics

__all__ = ["Executor", "Sqnr", "collect_statistics", "run_float", "run_node", "sqnr"]

"""The memory plan: in what order the rows are computed, and where in the arena each one lies."""

from .live_ranges import round_up
from .plan import Plan, plan_memory
from .stages import Pace, RowWindow, Stage

__all__ = ["Pace", "Plan", "RowWindow", "Stage", "plan_memory", "round_up"]

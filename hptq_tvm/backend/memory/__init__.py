"""The memory plan: in what order the rows are computed, and where in the arena each one lies."""

from ._lifetimes import round_up
from ._plan import Plan, plan_memory
from ._stages import Pace, RowWindow, Stage

__all__ = ["Pace", "Plan", "RowWindow", "Stage", "plan_memory", "round_up"]

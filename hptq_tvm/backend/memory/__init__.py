"""The memory plan: in what order the rows are computed, and where in the arena each one lies."""

from .plan import Plan, plan_memory
from .remains import Remnant, remains
from .stages import Pace, RowWindow, Stage, round_up

__all__ = ["Pace", "Plan", "Remnant", "RowWindow", "Stage", "plan_memory", "remains", "round_up"]

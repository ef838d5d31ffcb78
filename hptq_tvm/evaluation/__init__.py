"""How well a package does against its float model."""

from ._compare import Evaluation, Score, compare
from ._tasks import Decoder, Metric

__all__ = ["Decoder", "Evaluation", "Metric", "Score"]

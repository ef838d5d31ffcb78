"""How well a package does against its float model."""

from .comparison import Evaluation, Score, compare
from .tasks import Decoder, Metric

__all__ = ["Decoder", "Evaluation", "Metric", "Score"]

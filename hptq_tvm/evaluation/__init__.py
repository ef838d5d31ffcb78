"""How well a package does against its float model."""

from ._tasks import Decoder, Metric

__all__ = ["Decoder", "Metric"]

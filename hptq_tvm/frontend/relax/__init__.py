"""Restates a Relax module in ONNX, so that one set of converters serves both."""

from .translator import translate

__all__ = ["translate"]

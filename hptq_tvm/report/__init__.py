"""report.html: one self-contained page that shows where a model's accuracy and memory went."""

from ._page import render

__all__ = ["render"]

"""report.html: one self-contained page that shows where a model's accuracy and memory went."""

from .page import package_files, render

__all__: list[str] = []

"""Deployment packages: write one, open one, run one. Nothing here loads TVM."""

from .destination import check_destination
from .package import Package, RunResult, load
from .writer import FlashExceeded, write

__all__: list[str] = []

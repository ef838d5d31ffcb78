"""Deployment packages: write one, open one, run one. Nothing here loads TVM."""

from ._destination import check_destination
from ._package import Package, RunResult, load
from ._write import FlashExceeded, write

__all__: list[str] = []

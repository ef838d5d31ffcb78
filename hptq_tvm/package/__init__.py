"""Deployment packages: write one, open one, run one. Nothing here loads TVM."""

from .destination import check_destination
from .harness import board_for
from .package import Package, RunResult, load
from .project import FORMATS, check_format
from .serial_line import BAUD
from .tools import CannotRun
from .values import classes_of
from .writer import FlashExceeded, write

__all__: list[str] = []

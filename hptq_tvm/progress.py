"""Progress bars, which stay silent unless a command has asked for them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

__all__ = ["track"]

T = TypeVar("T")

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def showing(console: Console) -> Iterator[None]:
    """Draw the bars of the work done inside, if the console is a terminal."""
    from rich.progress import Progress

    if not console.is_terminal:
        yield
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, with a bar if bars are being shown."""
    display = _display.get()
    if display is None:
        yield from items
        return
    task = display.add_task(description, total=total)
    try:
        yield from display.track(items, total, task_id=task)
    finally:
        display.remove_task(task)

"""What hptq raises and warns about."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = ["HptqError", "HptqWarning", "suggestion", "warn"]

_records: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


class HptqError(Exception):
    """Bad input. The message says what is wrong, where, and what to do next."""


class HptqWarning(UserWarning):
    """The work goes on, but its result may disappoint."""


def warn(message: str) -> None:
    for record in _records.get():
        record.extend({message}.difference(record))
    warnings.warn(message, HptqWarning, stacklevel=2)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that gathers what `warn` says inside. The warnings are shown all the same."""
    record: list[str] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to `word`, or lists them if none is near."""
    names = sorted(known)
    if near := difflib.get_close_matches(word, names, n=3):
        return f"Did you mean {' or '.join(map(repr, near))}?"
    more = ", ..." if len(names) > 20 else ""
    return f"Known: {', '.join(names[:20])}{more}." if names else "There are none."

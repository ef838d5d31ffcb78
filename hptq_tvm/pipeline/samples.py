"""The calibration samples, which reach passes the way TVM's `PassContext` does: by a `with`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..data import Samples
from ..errors import HptqError

_current: ContextVar[Samples | None] = ContextVar("samples", default=None)


@contextmanager
def calibrating_on(samples: Samples | None) -> Iterator[None]:
    """Give these samples to the passes that run inside."""
    token = _current.set(samples)
    try:
        yield
    finally:
        _current.reset(token)


def has_calibration_samples() -> bool:
    return _current.get() is not None


def calibration_samples() -> Samples:
    """The samples of the current compile; `graph.feed(sample)` turns one into input tensors."""
    samples = _current.get()
    if samples is None:
        raise HptqError(
            "This pass needs calibration samples. Give them with `-c DATA`, or in Python run it"
            " inside `with calibrating_on(samples):`."
        )
    return samples

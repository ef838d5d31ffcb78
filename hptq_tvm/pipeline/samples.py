"""The calibration samples, which reach passes the way TVM's `PassContext` does: by a `with`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from ..data import Samples
from ..errors import HptqError
from ..ir import Graph, SampleRoles


@dataclass
class SampleUse:
    """The samples that were given, and their roles in the graph that a pass is working on."""

    samples: Samples | None
    roles: SampleRoles | None = None
    #: Whether the pass has asked for all of them, those held aside too.
    took_all: bool = False


_current: ContextVar[SampleUse | None] = ContextVar("samples", default=None)


@contextmanager
def _using(use: SampleUse) -> Iterator[SampleUse]:
    token = _current.set(use)
    try:
        yield use
    finally:
        _current.reset(token)


def _use() -> SampleUse:
    return _current.get() or SampleUse(None)


@contextmanager
def calibrating_on(samples: Samples | None) -> Iterator[None]:
    """Give these samples to the passes that run inside."""
    with _using(SampleUse(samples)):
        yield


def in_roles_of(graph: Graph) -> AbstractContextManager[SampleUse]:
    """Inside, the samples have the roles that the graph gives them. A pipeline does this round
    each pass. Do it yourself where you call `apply` directly."""
    samples, roles = _use().samples, graph.roles
    # Saved IR may be resumed with other samples, to which its roles do not apply.
    applies = samples is not None and roles is not None and roles.count == len(samples)
    return _using(SampleUse(samples, roles if applies else None))


def given_samples() -> Samples | None:
    """For the pipeline itself. A pass takes its samples by their roles."""
    return _use().samples


def _given() -> Samples:
    if (samples := _use().samples) is None:
        raise HptqError(
            "This pass needs calibration samples. Give them with `-c DATA`, or in Python run it"
            " inside `with calibrating_on(samples):`."
        )
    return samples


def calibration_samples() -> Samples:
    """All the samples of the current compile; `graph.feed(sample)` turns one into input tensors.

    If a pass takes these and changes the graph, the compile can state no figure for new samples.
    """
    _use().took_all = True
    return _given()


def fitting_samples() -> Samples:
    """The samples that a pass should learn from: all but those held aside, and glitches."""
    roles = _use().roles
    return _given().take(roles.fitted) if roles else _given()


def held_aside_samples() -> Samples:
    """The samples to judge a whole model by. There may be none."""
    roles = _use().roles
    return _given().take(roles.aside if roles else ())

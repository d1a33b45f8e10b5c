"""Progress of long work, for a caller that has asked to see it."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

#: Called with a stage's name, its work done and its work in all.
Show = Callable[[str, int, int], None]
#: Called with the work done and the work in all.
OnProgress = Callable[[int, int], None]
#: Gives the `OnProgress` of a stage, by its name.
Stages = Callable[[str], OnProgress | None]
_T = TypeVar("_T")
_SHOW: ContextVar[Show | None] = ContextVar("show", default=None)
#: A stage that ends sooner shows nothing.
_QUIET_SECONDS = 2.0


@contextmanager
def shown_by(show: Show) -> Iterator[Show]:
    token = _SHOW.set(show)
    try:
        yield show
    finally:
        _SHOW.reset(token)


def reporter(stage: str, total: int) -> Callable[[int], None]:
    """A function to call with the work done so far."""
    show, began = _SHOW.get(), time.monotonic()

    def report(done: int) -> None:
        if show and time.monotonic() - began >= _QUIET_SECONDS:
            show(stage, done, total)

    return report


def tracked(stage: str, items: Iterable[_T], total: int) -> Iterator[_T]:
    report = reporter(stage, total)
    for done, item in enumerate(items, 1):
        yield item
        report(done)


def silent(stage: str) -> None:
    """The `Stages` that show no progress."""


def ticker(progress: OnProgress | None, total: int, announce: bool = False) -> Callable[[], None]:
    """A function to call after each of `total` pieces of work. `announce` reports 0 at once."""
    if progress and announce:
        progress(0, total)
    done = itertools.count(1)
    return lambda: progress(next(done), total) if progress else None

"""Progress of reading and writing files, for a command that has asked to see it."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

#: Called with a stage's name, its work done and its work in all.
Show = Callable[[str, int, int], None]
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

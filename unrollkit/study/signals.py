"""Ctrl-C, SIGTERM and SIGUSR1 ask a study to save and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from unrollkit.errors import Interrupted

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


class Stop:
    """Whether the study was told to stop, and the exit code that says why."""

    reason = ""
    exit_code = 0

    def __bool__(self) -> bool:
        return bool(self.reason)

    def request(self, reason: str, exit_code: int) -> None:
        if not self:
            self.reason, self.exit_code = reason, exit_code

    def check(self) -> None:
        if self:
            raise Interrupted(self.reason)

    def listen(self) -> None:
        """Take the signals. Ray and Tune each take one when they start, so call this after both."""
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.request(f"Received {signal.Signals(number).name}", 128 + number)


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    stop = Stop()
    stop.listen()
    try:
        yield stop
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, handler)

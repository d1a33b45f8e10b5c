"""Keeps MLflow in step with a study from a thread, so that MLflow can neither slow nor stop it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from unrollkit.study.environment import configure_mlflow
from unrollkit.study.state import Study
from unrollkit.study.tracking.store import connect, creation_lock

if TYPE_CHECKING:
    from unrollkit.study.tracking.runs import Runs

_POLL_SECONDS = 1.0
_CURVE_SECONDS = 20.0
_RETRY_SECONDS = 60.0


class Tracker:
    """Sends the study's state, not its events: one good pass makes up for any that failed."""

    def __init__(self, study: Study, tracking_uri: str | None) -> None:
        #: Why the last pass failed, if it did.
        self.error = ""
        self._study, self._tracking_uri = study, tracking_uri
        self._runs: Runs | None = None
        #: For each trial, the status and the length of the curve that were sent, and when.
        self._sent: dict[str, tuple[str, int, float]] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        configure_mlflow()

    def start(self) -> None:
        self._thread.start()

    def flush(self) -> None:
        """Stop following the study, and send all that is left."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._attempt(self._send)

    def finish(self, files: Sequence[Path], status: str) -> None:
        """Attach the report to the study's run, and end it."""
        if (runs := self._runs) and not self.error:
            self._attempt(lambda: runs.finish(files, status))

    def _follow(self) -> None:
        while not self._closing.is_set():
            self._attempt(self._send)
            self._closing.wait(_RETRY_SECONDS if self.error else _POLL_SECONDS)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
            self.error = ""
        except Exception as error:  # MLflow passes on the errors of HTTP, SQL and the disk.
            self.error = " ".join(str(error).split())[:300] or type(error).__name__

    def _send(self) -> None:
        if self._runs is None:
            from unrollkit.study.tracking.runs import Runs

            with creation_lock(self._study.out):
                client = connect(self._study.out, self._tracking_uri)
            self._runs = Runs(client, self._study)
        for trial in list(self._study.trials.values()):
            status, points, now = trial.status, len(trial.curve), time.monotonic()
            old_status, old_points, then = self._sent.get(trial.id, ("waiting", points, now))
            due = now - then > _CURVE_SECONDS or self._closing.is_set()
            if status != old_status or (points != old_points and due):
                self._sent[trial.id] = ("unsent", points, now)
                self._runs.send(trial)
                self._sent[trial.id] = (status, points, now)

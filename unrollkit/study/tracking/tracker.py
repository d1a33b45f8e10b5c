"""Keeps MLflow in step with a study from threads, so that MLflow can neither slow nor stop it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from unrollkit.study.environment import configure_mlflow, time_to_upload
from unrollkit.study.report.words import cut
from unrollkit.study.state import Study
from unrollkit.study.tracking.store import connect, creation_lock
from unrollkit.study.trials import Trial
from unrollkit.training.record import MODEL_FILE

if TYPE_CHECKING:
    from unrollkit.study.tracking.runs import Runs

_POLL_SECONDS = 1.0
_CURVE_SECONDS = 20.0
_RETRY_SECONDS = 60.0
#: A pass ends once several failures in a row have taken this long, as when a server is silent.
_PATIENCE_SECONDS = 45.0
#: The things to send, each with a name under which its failure is kept.
Work = Iterable[tuple[str, Callable[[], None]]]


class Tracker:
    """Sends the study's state, not its events: one good pass makes up for any that failed.

    Each run and each upload fails and is retried alone. Uploads have a thread of their own.
    """

    def __init__(self, study: Study, tracking_uri: str | None) -> None:
        self._study, self._tracking_uri = study, tracking_uri
        self._runs: Runs | None = None
        #: For each trial, the state and the length of the curve that were sent, and when.
        self._sent: dict[str, tuple[object, int, float]] = {}
        #: For each trial, the state whose files were uploaded.
        self._uploaded: dict[str, object] = {}
        #: What has not been sent: why, and when it last failed.
        self._failures: dict[str, tuple[str, float]] = {}
        self._closing = threading.Event()
        self._threads = [
            threading.Thread(target=self._follow, args=[work], daemon=True)
            for work in (self._values, self._files)
        ]
        configure_mlflow()

    @property
    def error(self) -> str:
        """Why MLflow lacks something, if it does."""
        return next((reason for reason, _ in list(self._failures.values())), "")

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def flush(self) -> None:
        """Stop following the study, and send all that is left."""
        self._closing.set()
        for thread in filter(threading.Thread.is_alive, self._threads):
            thread.join()
        self._attempt(self._values())
        self._attempt(self._files())

    def finish(self, files: Sequence[Path], status: str) -> None:
        """Name and mark the trials as the report does, end the study's run, and attach `files`."""
        if runs := self._runs:
            work = [("end", partial(runs.client.set_terminated, runs.parent, status))]
            work += [("choice", partial(runs.follow_report))] if files else []
            work += [
                (f.name, partial(runs.client.log_artifact, runs.parent, str(f))) for f in files
            ]
            self._attempt(work)

    def _follow(self, work: Callable[[], Work]) -> None:
        while not self._closing.is_set():
            self._attempt(work(), _RETRY_SECONDS)
            self._closing.wait(_POLL_SECONDS)

    def _attempt(self, work: Work, retry_after: float = 0) -> None:
        lost: list[float] = []
        for name, action in work:
            began = time.monotonic()
            if name in self._failures and began - self._failures[name][1] < retry_after:
                continue
            try:
                action()
                self._failures.pop(name, None)
                lost.clear()
            except Exception as error:  # MLflow passes on the errors of HTTP, SQL and the disk.
                reason = cut(" ".join(str(error).split()), 300) or type(error).__name__
                self._failures[name] = reason, time.monotonic()
                lost.append(time.monotonic() - began)
                if len(lost) > 1 and sum(lost) > _PATIENCE_SECONDS:
                    return

    def _values(self) -> Work:
        if self._runs is None:
            yield "connection", self._connect
        for trial in list(self._study.trials.values()) if self._runs else ():
            points, now = len(trial.curve), time.monotonic()
            state, old_points, then = self._sent.get(trial.id, (("waiting", None), points, now))
            due = now - then > _CURVE_SECONDS or self._closing.is_set()
            if _state(trial) != state or (points != old_points and due):
                yield trial.id, partial(self._send, trial)

    def _files(self) -> Work:
        """Uploads that have failed go last, so that they hold up no other."""
        done = {f"files of {trial.id}": trial for trial in self._study.having("done")}
        for name in sorted(done, key=lambda name: self._failures.get(name, ("", 0.0))[1]):
            trial = done[name]
            state = _state(trial)
            if self._sent.get(trial.id, [None])[0] == state != self._uploaded.get(trial.id):
                yield name, partial(self._upload, trial)

    def _connect(self) -> None:
        from unrollkit.study.tracking.runs import Runs  # MLflow takes seconds to import.

        with creation_lock(self._study.out):
            client = connect(self._study.out, self._tracking_uri)
        self._runs = Runs(client, self._study)

    def _send(self, trial: Trial) -> None:
        assert self._runs is not None
        sent = _state(trial), len(trial.curve), time.monotonic()
        self._sent[trial.id] = (None, *sent[1:])
        self._runs.send(trial)
        self._sent[trial.id] = sent

    def _upload(self, trial: Trial) -> None:
        assert self._runs is not None
        state, model = _state(trial), trial.folder / MODEL_FILE
        with time_to_upload(model.stat().st_size if model.is_file() else 0):
            self._runs.upload(trial)
        self._uploaded[trial.id] = state


def _state(trial: Trial) -> tuple[str, object]:
    """It changes with the status, and when a finished trial gains external scores."""
    record = trial.record if trial.ended else None
    return trial.status, record and record.external_figures(trial.catalog.external_key)

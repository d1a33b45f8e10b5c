"""Progress: live bars in a terminal, plain lines in a log."""

import time
from datetime import timedelta
from statistics import fmean
from typing import Self

from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from unrollkit.study.state import Study
from unrollkit.study.trials import Trial

_LIVE_SECONDS = 0.5
_PLAIN_SECONDS = 30.0
#: The part of a trial that follows its training.
_EVALUATION = 0.1


def say(text: str) -> None:
    print(text, flush=True)


class Display:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._live = Live(auto_refresh=False, transient=True)
        self._announced = set(study.having("done", "pruned"))
        #: For each trial, the time and its fraction when it first showed progress.
        self._first: dict[Trial, tuple[float, float]] = {}
        self._shown_at = time.monotonic()

    def __enter__(self) -> Self:
        if self._live.console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._announce()
        self._live.stop()

    def preparing(self, done: int, total: int) -> None:
        if self._due() or not done:
            self._show([("Preparing data", done / total, f"{done}/{total}")])

    def refresh(self) -> None:
        self._announce()
        study, running = self._study, self._study.having("running")
        for trial in running:
            if trial.progress:
                self._first.setdefault(trial, (time.monotonic(), _fraction(trial)))
        if self._due():
            ended = len(self._announced)
            whole = f"{ended}/{study.size} trials ended", ended / study.size, self._time_left()
            self._show([whole, *((study.title(t), _fraction(t), _activity(t)) for t in running)])

    def _show(self, rows: list[tuple[str, float, str]]) -> None:
        if not self._live.is_started:
            say(" | ".join(f"{title}: {text}" for title, _, text in rows))
            return
        table = Table.grid(padding=(0, 2))
        for title, fraction, text in rows:
            table.add_row(Text(title), ProgressBar(1.0, fraction, width=24), Text(text))
        self._live.update(table, refresh=True)

    def _time_left(self) -> str:
        """At the pace so far, with each trial weighted by its cost."""
        done = sum(t.cost * (_fraction(t) - first) for t, (_, first) in self._first.items())
        if done <= 0:
            return "estimating the time left"
        left = sum(t.cost * (1 - _fraction(t)) for t in self._study.having("waiting", "running"))
        left += self._study.unproposed() * fmean(trial.cost for trial in self._first)
        seconds = time.monotonic() - min(began for began, _ in self._first.values())
        return f"about {timedelta(seconds=round(seconds * left / done))} left"

    def _announce(self) -> None:
        for trial in self._study.trials.values():
            if (record := trial.record) and trial not in self._announced:
                self._announced.add(trial)
                outcome = f"{record.status}. {record.reason}"
                if record.psnr is not None:
                    outcome = f"{record.psnr:.2f} dB"
                count = f"{len(self._announced)}/{self._study.size}"
                say(f"[{count}] {self._study.title(trial)}: {outcome}")

    def _due(self) -> bool:
        pause = _LIVE_SECONDS if self._live.is_started else _PLAIN_SECONDS
        if due := time.monotonic() - self._shown_at > pause:
            self._shown_at = time.monotonic()
        return due


def _fraction(trial: Trial) -> float:
    if trial.progress is None:
        return 0.0
    part = trial.progress.step / max(1, trial.progress.total)
    training = 1 - _EVALUATION if trial.settings.trains else 0.0
    return training * part if trial.progress.phase == "train" else training + (1 - training) * part


def _activity(trial: Trial) -> str:
    if (progress := trial.progress) is None:
        return "starting"
    loss = f", loss {progress.curve[-1]['loss']:.3g}" if progress.curve else ""
    return f"{progress.phase} {progress.step}/{progress.total}{loss}"

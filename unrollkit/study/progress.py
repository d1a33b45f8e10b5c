"""Progress: live bars in a terminal, plain lines in a log."""

import statistics
import time
from datetime import timedelta
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from unrollkit.study.signals import Stop
from unrollkit.study.state import Study
from unrollkit.study.trials import Trial

_LIVE_SECONDS = 0.5
_PLAIN_SECONDS = 30.0
#: The part of a trial that follows its training, and a reference method's size beside a trial's.
_EVALUATION = 0.1


class Display:
    def __init__(self, study: Study, console: Console) -> None:
        self.workers = 1
        self._study, self._console = study, console
        self._live = Live(console=console, auto_refresh=False, transient=True)
        self._announced = {trial for trial in study.trials.values() if trial.ended}
        #: For each trial, the time and the fraction when it was first and last seen to advance.
        self._seen: dict[Trial, tuple[float, float, float, float]] = {}
        self._shown_at = time.monotonic()
        self._stopping = False

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._announce()
        self._live.stop()

    def say(self, text: str) -> None:
        self._console.print(Text(text), soft_wrap=True)

    def preparing(self, done: int, total: int) -> None:
        if self._console.is_terminal:
            self._live.update(_bars([("Preparing data", done / total, f"{done}/{total}")]))
            self._live.refresh()
        elif done in (0, total) or self._due(_PLAIN_SECONDS):
            self.say(f"Preparing data: {done}/{total}")

    def refresh(self, stop: Stop) -> None:
        if stop and not self._stopping:
            self._stopping = True
            self.say(f"{stop.reason}: saving the running trials. Ctrl-C now stops without saving.")
        self._announce()
        running = self._study.having("running")
        now = time.monotonic()
        for trial in running:
            if trial.progress:
                fraction = _fraction(trial)
                self._seen[trial] = (*self._seen.get(trial, (now, fraction))[:2], now, fraction)
        if not self._due(_LIVE_SECONDS if self._console.is_terminal else _PLAIN_SECONDS):
            return
        rows = [(self._study.title(trial), _fraction(trial), _activity(trial)) for trial in running]
        if scoring := sum(t.scoring or (t.ended and t.queued) for t in self._study.trials.values()):
            outlook = f"{scoring} to score on the external set"
        elif not running:
            outlook = "waiting for a worker"
        elif (left := self._seconds_left()) is None:
            outlook = "estimating the time left"
        else:
            outlook = f"about {timedelta(seconds=round(left))} left"
        summary = f"{self._count()} trials ended, {outlook}"
        if self._console.is_terminal:
            self._live.update(Group(_bars(rows), Text(summary)), refresh=True)
        else:
            self.say(" | ".join([summary, *(f"{title}: {text}" for title, _, text in rows)]))

    def _seconds_left(self) -> float | None:
        """From each running trial's own pace, and from the pace so far for those that wait."""
        costs = {trial: trial.cost for trial in self._study.trials.values()}
        typical = statistics.fmean([cost for cost in costs.values() if cost] or [1.0])
        costs = {trial: cost or _EVALUATION * typical for trial, cost in costs.items()}
        spans = {trial: (t1 - t0, f1 - f0) for trial, (t0, f0, t1, f1) in self._seen.items()}
        work = sum(costs[trial] * part for trial, (_, part) in spans.items())
        if work <= 0:
            return None
        pace = sum(seconds for seconds, _ in spans.values()) / work
        left = [pace * typical] * self._study.unproposed()
        for trial in self._study.having("waiting", "running"):
            seconds, part = spans.get(trial, (0.0, 0.0))
            whole = seconds / part if part > 0.02 else pace * costs[trial]
            left.append(whole * (1 - _fraction(trial)))
        return max([sum(left) / self.workers, *left])

    def _announce(self) -> None:
        for trial in self._study.trials.values():
            if trial.record and trial not in self._announced:
                self._announced.add(trial)
                record = trial.record
                outcome = f"{record.status}. {record.reason}"
                if record.psnr is not None:
                    outcome = f"{record.psnr:.2f} dB"
                self.say(f"[{self._count()}] {self._study.title(trial)}: {outcome}")

    def _count(self) -> str:
        return f"{len(self._announced)}/{self._study.size}"

    def _due(self, seconds: float) -> bool:
        if time.monotonic() - self._shown_at < seconds:
            return False
        self._shown_at = time.monotonic()
        return True


def _fraction(trial: Trial) -> float:
    if trial.progress is None:
        return 0.0
    part = trial.progress.step / max(1, trial.progress.total)
    training = 1 - _EVALUATION if trial.settings.trains else 0.0
    return training * part if trial.progress.phase == "train" else training + (1 - training) * part


def _activity(trial: Trial) -> str:
    progress = trial.progress
    if progress is None:
        return "starting"
    if progress.phase == "evaluate":
        return f"scoring {progress.step}/{progress.total}"
    loss = f", loss {progress.curve[-1]['loss']:.3g}" if progress.curve else ""
    return f"step {progress.step}/{progress.total}{loss}"


def _bars(rows: list[tuple[str, float, str]]) -> Table:
    table = Table.grid(padding=(0, 2))
    for title, fraction, text in rows:
        table.add_row(Text(title), ProgressBar(1.0, fraction, width=24), Text(text))
    return table

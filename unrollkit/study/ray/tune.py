"""Runs a study's trials through Ray Tune."""

from __future__ import annotations

import contextlib
import logging
import tempfile
import time
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import ray
from pyarrow.fs import LocalFileSystem
from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.search import Searcher

from unrollkit.study.progress import Display
from unrollkit.study.ray.resources import Share
from unrollkit.study.ray.worker import TrialWorker, Update
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study, end_unfinished
from unrollkit.study.trials import Assignment, Trial

if TYPE_CHECKING:
    from unrollkit.study.search import Search

#: How often a trial whose worker died is started again.
RETRIES = 3
_SAVE_SECONDS = 1.0


def run_trials(
    study: Study, search: Search | None, share: Share, stop: Stop, display: Display
) -> None:
    """Run until no trial is left. Raises Interrupted once a stop has been carried out."""
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    dispatcher = _Dispatcher(study, search, share, stop)
    # Tune insists on a folder that all nodes share. Nothing in it is needed afterwards.
    with (
        tempfile.TemporaryDirectory(
            dir=study.folder, prefix=".tune-", ignore_cleanup_errors=True
        ) as storage,
        warnings.catch_warnings(action="ignore"),
    ):
        tune.run(
            TrialWorker,
            name="trials",
            search_alg=dispatcher,
            num_samples=-1,
            max_concurrent_trials=share.workers,
            resources_per_trial={"cpu": share.cpus, "gpu": share.gpus},
            reuse_actors=True,
            max_failures=RETRIES,
            raise_on_failed_trial=False,
            callbacks=[_Monitor(dispatcher, display)],
            storage_path=storage,
            storage_filesystem=LocalFileSystem(),
            trial_dirname_creator=lambda trial: trial.trial_id,
            verbose=0,
        )
    stop.check()


class _Dispatcher(Searcher):
    """Hands Tune the next trial of the grid, or the next that Optuna proposes."""

    def __init__(self, study: Study, search: Search | None, share: Share, stop: Stop) -> None:
        super().__init__()
        self.study, self.search, self.share, self.stop = study, search, share, stop
        self.trials: dict[str, Trial] = {}
        self._stored: dict[Any, Any] = {}

    def suggest(self, trial_id: str) -> Any:
        study, search = self.study, self.search
        if self.stop:
            return Searcher.FINISHED
        trial = study.next_trial()
        if trial is None and search and search.propose():
            trial = study.next_trial()
        if trial is None:
            more = study.having("waiting") or (search and study.having("running"))
            return None if more else Searcher.FINISHED
        if trial.needs and trial.needs.status != "done":
            reason = f"It needs {study.title(trial.needs)}, which ended as {trial.needs.status}."
            end_unfinished(trial, "failed" if trial.needs.status == "failed" else "skipped", reason)
            return self.suggest(trial_id)
        trial.status = "running"
        self.trials[trial_id] = trial
        if trial.catalog not in self._stored:
            self._stored[trial.catalog] = ray.put(trial.catalog)
        assignment = Assignment(
            trial.settings,
            self._stored[trial.catalog],
            study.out,
            trial.folder,
            self.share.threads,
            study.budget,
            wants_forecast=bool(search and search.plan.early_stopping),
        )
        return {"assignment": assignment}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The monitor has already taken the result."""


class _Monitor(tune.Callback):
    """Takes the workers' updates into the study, and tells them when to stop."""

    def __init__(self, dispatcher: _Dispatcher, display: Display) -> None:
        self._study, self._search, self._stop = dispatcher.study, dispatcher.search, dispatcher.stop
        self._trials, self._display = dispatcher.trials, display
        self._pruning: dict[Trial, str] = {}
        self._changed, self._saved_at = True, 0.0

    def setup(self, *args: Any, **info: Any) -> None:
        self._stop.listen()

    def on_trial_result(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, result: dict, **info: Any
    ) -> None:
        ours = self._trials[trial.trial_id]
        update: Update = result.pop("update")
        self._changed |= ours.worker != update.worker
        ours.worker, ours.forecast = update.worker, update.forecast
        if update.progress:
            curve = ours.curve[: update.curve_start] + update.progress.curve
            ours.progress = replace(update.progress, curve=curve)
        if result["done"]:
            self._end(ours, update)
            return
        if self._search and (reason := self._search.reason_to_prune(ours)):
            self._pruning.setdefault(ours, reason)
        if (self._stop or ours in self._pruning) and (actor := trial.temporary_state.ray_actor):
            actor.request_stop.remote()

    def on_trial_recover(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        ours = self._trials[trial.trial_id]
        ours.worker, ours.progress = {}, None
        self._display.say(f"The worker of {self._study.title(ours)} died. The trial is retried.")

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        ours = self._trials[trial.trial_id]
        error = trial.get_pickled_error() or trial.get_error()
        cause = " ".join(str(getattr(error, "cause", None) or error).split())[:500]
        end_unfinished(ours, "failed", f"Its worker died {RETRIES + 1} times. Ray says: {cause}")
        self._changed = True

    def on_step_end(self, iteration: int, trials: list[TuneTrial], **info: Any) -> None:
        self._display.refresh(self._stop)
        if self._changed and time.monotonic() - self._saved_at > _SAVE_SECONDS:
            # A disk that stays full stops the study through its trials.
            with contextlib.suppress(OSError):
                self._study.save()
            self._changed, self._saved_at = False, time.monotonic()
        # A trial that has no worker yet has nothing to save, and may never get one.
        if self._stop and not any(trial.status == TuneTrial.RUNNING for trial in trials):
            self._stop.check()

    def _end(self, trial: Trial, update: Update) -> None:
        self._changed = True
        if update.disk_full:
            self._stop.request(f"The disk that holds {self._study.out} is full", 1)
        if update.record:
            trial.end(update.record)
        elif trial in self._pruning:
            end_unfinished(trial, "pruned", self._pruning[trial])
        else:
            trial.status = "waiting"

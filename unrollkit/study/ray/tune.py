"""Runs a study's trials through Ray Tune.

Tune starts a worker for each trial that could run, and Ray places it. The trial is chosen only
once the worker has said where it is. So nodes that join late are used, and a bad GPU gets none.
"""

import contextlib
import logging
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from pyarrow.fs import LocalFileSystem
from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.search import Searcher, SearchGenerator

from unrollkit.study.progress import Display, say
from unrollkit.study.ray.faults import ATTEMPTS, FAILURES, Gpu, GpuFaults
from unrollkit.study.ray.nodes import reason
from unrollkit.study.ray.resources import Share, gpus_by_node
from unrollkit.study.ray.worker import TrialWorker
from unrollkit.study.search import Search
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study
from unrollkit.study.trials import Trial, Update
from unrollkit.training.record import Record

#: After this many workers in a row have died before they were given a trial, the study stops.
_FALSE_STARTS = 20
_SAVE_SECONDS = 1.0
#: Cards of one model differ a little in their memory. A larger GPU has this many times as much.
_LARGER = 1.05


@dataclass(eq=False)
class Scheduler(tune.Callback):
    """Gives trials to the workers, takes their updates into the study, and stops them."""

    study: Study
    search: Search | None
    share: Share
    stop: Stop
    display: Display
    #: Why a node, given by its id, cannot take trials. It is empty if it can.
    node_fault: Callable[[str], str]
    #: The memory of the largest GPU that has been seen on each node, by the node's id.
    gpu_bytes: dict[str, int]

    def __post_init__(self) -> None:
        #: By Tune's id: the workers that have yet to report, and the trials of the others.
        self.starting: set[str] = set()
        self._trials: dict[str, Trial] = {}
        self._faults = GpuFaults(self._usable_gpus)
        self._unfit: set[str] = set()
        #: The memory that a trial has proved to need, where a GPU was too small for it.
        self._needs: dict[Trial, int] = {}
        self._false_starts = 0
        self._pruning: dict[Trial, str] = {}
        self._changed, self._saved_at, self._stopping = True, 0.0, False

    def run(self) -> None:
        """Run until no trial is left. Raises Interrupted once a stop has been carried out."""
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        # Tune insists on a folder that all nodes share. Nothing in it is needed afterwards.
        with (
            tempfile.TemporaryDirectory(
                dir=self.study.folder, prefix=".tune-", ignore_cleanup_errors=True
            ) as storage,
            warnings.catch_warnings(action="ignore"),
        ):
            tune.run(
                TrialWorker,
                name="trials",
                search_alg=_Demand(self),
                stop=_WhenIdle(self),
                num_samples=-1,
                resources_per_trial={"cpu": self.share.cpus, "gpu": self.share.gpus},
                reuse_actors=True,
                raise_on_failed_trial=False,
                callbacks=[self],
                storage_path=storage,
                storage_filesystem=LocalFileSystem(),
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
        self.stop.check()

    @property
    def nothing_to_start(self) -> bool:
        return bool(self.stop) or not (self.study.queued() or self.study.unproposed())

    @property
    def idle(self) -> bool:
        return not self._trials and self.nothing_to_start

    def setup(self, *args: Any, **info: Any) -> None:
        self.stop.listen()

    def on_trial_result(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, result: dict, **info: Any
    ) -> None:
        update: Update = result.pop("update")
        actor = trial.temporary_state.ray_actor
        self.starting.discard(trial.trial_id)
        if (ours := self._trials.get(trial.trial_id)) is None:
            node, memory = update.worker["node"], update.worker.get("gpu_bytes", 0)
            self.gpu_bytes[node] = max(memory, self.gpu_bytes.get(node, 0))
            # A worker in a bad place is left idle. It holds that place, so no other lands there.
            if not result["done"] and self._can_work(update.worker):
                self._assign(trial.trial_id, actor, update.worker)
            return
        self._changed |= ours.worker != update.worker
        ours.worker, ours.forecast = update.worker, update.forecast
        if update.progress and not ours.ended:
            ours.progress = update.progress
        if result["done"]:
            self._end(self._release(trial), update)
            return
        if self.search and not ours.ended and (why := self.search.reason_to_prune(ours)):
            self._pruning.setdefault(ours, why)
        if actor is not None and (self.stop or ours in self._pruning):
            actor.request_stop.remote()

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        error = trial.get_pickled_error() or trial.get_error()
        cause = reason(getattr(error, "cause", None) or error)
        self.starting.discard(trial.trial_id)
        if trial.trial_id not in self._trials:
            self._false_starts += 1
            if self._false_starts >= _FALSE_STARTS:
                faults = (self.node_fault(n["NodeID"]) for n in ray.nodes() if n["Alive"])
                cause = next(filter(None, faults), cause).rstrip(".")
                self.stop.request(f"Ray's workers die as they start. {cause}", 1)
            return
        ours = self._release(trial)
        if self._retry(ours, cause):
            say(f"The worker of {self.study.title(ours)} died. The trial is retried.")
        else:
            ours.give_up("failed", f"Its worker died {ATTEMPTS} times. {cause}")

    def on_step_end(self, iteration: int, trials: list[TuneTrial], **info: Any) -> None:
        self.display.refresh()
        if self.stop and not self._stopping:
            self._stopping = True
            say(f"{self.stop.reason}: saving the running trials. Ctrl-C now stops without saving.")
        if self._changed and time.monotonic() - self._saved_at > _SAVE_SECONDS:
            # A disk that stays full stops the study through its trials.
            with contextlib.suppress(OSError):
                self.study.save()
            self._changed, self._saved_at = False, time.monotonic()

    def _usable_gpus(self) -> dict[str, int]:
        return {k: n for k, n in gpus_by_node(ray.nodes()).items() if k not in self._unfit}

    def _largest_gpu(self) -> int:
        return max((self.gpu_bytes.get(node, 0) for node in self._usable_gpus()), default=0)

    def _can_work(self, worker: dict[str, Any]) -> bool:
        if self.node_fault(node := worker["node"]):
            self._unfit.add(node)
        return node not in self._unfit and _gpu(worker) not in self._faults.set_aside()

    def _assign(self, tune_id: str, actor: Any, worker: dict[str, Any]) -> None:
        if self.stop or (trial := self._next_trial(worker)) is None:
            if self.stop or not self.study.ready():  # Or else they wait for another GPU.
                actor.request_stop.remote()
            return
        self._trials[tune_id], self._false_starts = trial, 0
        study = self.study
        study.timing["workers"] = max(study.timing["workers"], len(self._trials))
        trial.start(worker)
        # Early stopping compares trials by their forecasts, which any budget makes a worker give.
        budget = None if trial.ended else study.budget or (math.inf if study.checks else None)
        actor.assign.remote(trial, self.share.threads, study.device, budget)

    def _suited(self, worker: dict[str, Any]) -> list[Trial]:
        """The trials that can start on this worker. One that fits no GPU goes to the largest."""
        memory = worker.get("gpu_bytes", math.inf)
        largest = not self._needs or memory >= self._largest_gpu()
        return [
            trial
            for trial in self.study.ready()
            if (largest or self._needs.get(trial, 0) <= memory)
            and self._faults.allows(_gpu(worker), trial)
        ]

    def _next_trial(self, worker: dict[str, Any]) -> Trial | None:
        """A GPU gets a trial that has just failed on it only if there is no other."""
        study, last = self.study, self._faults.last_failed_on(_gpu(worker))
        while True:
            if self.search and not set(self._suited(worker)) - last:
                self.search.propose()
            trial = study.next_trial(self._suited(worker), last)
            if trial is None or trial.needs is None or trial.needs.status == "done":
                return trial
            why = f"It needs {study.title(trial.needs)}, which ended as {trial.needs.status}."
            trial.give_up("failed" if trial.needs.status == "failed" else "skipped", why)

    def _release(self, trial: TuneTrial) -> Trial:
        ours, self._changed = self._trials.pop(trial.trial_id), True
        ours.release()
        return ours

    def _retry(self, trial: Trial, cause: str) -> bool:
        """Count a failure that the GPU may have caused, and say whether the trial starts again."""
        gpu, host = _gpu(trial.worker), trial.worker["host"]
        if not self._faults.retry(gpu, trial):
            return False
        if gpu and gpu in self._faults.set_aside():
            say(
                f"GPU {gpu[1]} of {host} (node {gpu[0][:8]}) is set aside, as {FAILURES} trials in "
                f"a row failed on it. They run elsewhere. The last error was: {cause}"
            )
        trial.worker, trial.progress = {}, None
        return True

    def _needs_larger_gpu(self, trial: Trial, record: Record) -> bool:
        """Whether the trial's GPU was too small for it, and another one is large enough."""
        memory, need = trial.worker.get("gpu_bytes", math.inf), record.forecast_memory_bytes or 0
        if record.status == "out_of_memory":
            need = memory * _LARGER
        elif record.status != "skipped" or need > (self.study.budget or math.inf):
            return False
        if not memory < need <= self._largest_gpu():
            return False
        self._needs[trial], trial.worker, trial.progress = need, {}, None
        return True

    def _end(self, trial: Trial, update: Update) -> None:
        record, gpu = update.record, _gpu(trial.worker)
        if update.disk_full:
            self.stop.request(f"The disk that holds {self.study.out} is full", 1)
        elif record is None:
            if trial in self._pruning:
                trial.give_up("pruned", self._pruning[trial])
        elif update.suspect and gpu and self._retry(trial, trial.error_in(record)):
            say(f"{self.study.title(trial)} met a busy GPU, and is tried again.")
        elif self._needs_larger_gpu(trial, record):
            say(f"{self.study.title(trial)} waits for a larger GPU.")
        else:
            if record.status == "done" and not update.suspect and gpu:
                self._faults.finished(gpu)
            trial.end(record)
            trial.external_error = trial.error_in(record) if record.status == "done" else ""


def _gpu(worker: dict[str, Any]) -> Gpu | None:
    return (worker["node"], worker["gpus"][0]) if worker["gpus"] else None


class _Workers(Searcher):
    """Asks for a worker for each trial that could start. An autoscaler sees those that wait."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        study, starting = self._scheduler.study, self._scheduler.starting
        if len(starting) >= len(study.ready()) + study.unproposed():
            return None
        starting.add(trial_id)
        return {}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The scheduler has already taken the result."""


class _Demand(SearchGenerator):
    """Tune frees spare workers once this is finished. A trial that is retried undoes that."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__(_Workers(scheduler))
        self._scheduler = scheduler

    def is_finished(self) -> bool:
        return self._scheduler.nothing_to_start


class _WhenIdle(tune.Stopper):
    """Ends the workers that hold a bad GPU, and those that Ray has yet to place."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._scheduler.idle

    def __reduce__(self) -> Any:
        """Tune's snapshots hold its stopper, and the study must not go along."""
        return tune.stopper.NoopStopper, ()

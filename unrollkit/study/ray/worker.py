"""What Ray runs in its workers. The driver imports this too, so torch is imported late."""

from __future__ import annotations

import contextlib
import os
import socket
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import ray
from ray import tune

from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import Job
from unrollkit.errors import describe, is_gpu_fault
from unrollkit.files import is_disk_full
from unrollkit.settings.run import Settings
from unrollkit.study.trials import Assignment
from unrollkit.training.gpus import capacity
from unrollkit.training.preflight import check_installed
from unrollkit.training.record import Progress, Record

if TYPE_CHECKING:
    from unrollkit.study.ray.work import Work

REPORT_SECONDS = 1.0
#: The operators that have passed their check on this process's GPU.
_checked: set[str] = set()


@dataclass(frozen=True, repr=False)
class Update:
    """What a worker tells the driver about itself and its trial."""

    worker: dict[str, Any]
    #: Its curve holds only the points from `curve_start` on.
    progress: Progress | None = None
    curve_start: int = 0
    forecast: int | None = None
    record: Record | None = None
    disk_full: bool = False
    #: Whether the trial ran out of memory on a GPU that another process shares.
    suspect: bool = False


def assigned_device(cells: Iterable[Settings], expected: str = "cpu") -> str:
    """The GPU that Ray gave this worker, checked for the cells. With none it still sees them all.

    Where the study `expected` a GPU, one that has vanished is an error, not a reason for the CPU.
    """
    from unrollkit.training.device import choose_device

    if not ray.get_gpu_ids() or choose_device("auto" if expected == "cpu" else "cuda") == "cpu":
        return "cpu"
    for settings in cells:
        if (operator := repr((settings.modality, settings.operator))) not in _checked:
            simulator(settings.modality).check_device(settings, "cuda:0")
            _checked.add(operator)
        check_installed(settings, "cuda:0")
    return "cuda:0"


def run_jobs(jobs: Sequence[Job], threads: int) -> dict[str, str]:
    """Returns why each job failed, by its key, or "". Those after a GPU's fault are not begun."""
    import torch

    from unrollkit.data.sample import run_job

    torch.set_num_threads(threads)  # The projector follows this count.
    device = assigned_device([job.spec.settings for job in jobs], jobs[0].spec.device)
    errors = {}
    for job in jobs:
        try:
            run_job(replace(job, spec=replace(job.spec, device=device)))
            errors[job.key] = ""
        except Exception as error:
            if is_disk_full(error):
                raise
            errors[job.key] = describe(error).partition("\n")[0]
            if is_gpu_fault(error):
                break
    return errors


class TrialWorker(tune.Trainable):
    """Says where it is, and runs the trial that the driver then gives it.

    Tune reuses the process for the next trial. A Tune step is a report, not a step of training.
    """

    def setup(self, config: dict[str, Any]) -> None:
        self._assignment: Assignment | None = None
        self._work: Work | None = None
        self._sent, self._introduced, self._stopped = 0, False, False
        self._place: dict[str, Any] = {
            "host": socket.gethostname(),
            "node": ray.get_runtime_context().get_node_id(),
            "pid": os.getpid(),
            "gpus": [str(gpu) for gpu in ray.get_gpu_ids()],
        }
        if self._place["gpus"]:
            with contextlib.suppress(Exception):  # A faulty GPU shows once it has a trial.
                self._place["gpu_bytes"] = capacity("cuda:0")

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def assign(self, assignment: Assignment) -> None:
        self._assignment = assignment
        self._place |= {"threads": assignment.threads, "started": time.time()}

    def step(self) -> dict[str, Any]:
        if self._work is None and self._assignment and not self._stopped:
            from unrollkit.study.ray.work import Work

            given = replace(self._assignment, catalog=ray.get(self._assignment.catalog))
            self._work = Work(given, assigned_device([given.settings], given.device))
        if (work := self._work) is None:
            time.sleep(REPORT_SECONDS if self._introduced and not self._stopped else 0)
            self._introduced = True
            return {"update": Update(self._place), "done": self._stopped}
        start, done = self._sent, work.wait(REPORT_SECONDS)
        if progress := work.progress:
            self._sent = len(progress.curve)
            progress = replace(progress, curve=progress.curve[start:])
        place = {**self._place, "ended": time.time()} if done else self._place
        outcome = work.record, work.disk_full, work.suspect
        return {"update": Update(place, progress, start, work.forecast, *outcome), "done": done}

    def request_stop(self) -> None:
        """Have the trial, if there is one, save a checkpoint and end."""
        self._stopped = True
        if self._work:
            self._work.stop.set()

    def cleanup(self) -> None:
        self.request_stop()
        if self._work:
            self._work.wait(None)

"""What Ray runs in its workers. The driver imports this too, so torch is imported late."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import ray
from ray import tune

from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import Job
from unrollkit.errors import is_gpu_fault
from unrollkit.files import is_disk_full
from unrollkit.settings.run import Settings
from unrollkit.study.trials import Trial, Update
from unrollkit.training.gpus import capacity
from unrollkit.training.preflight import check_installed

REPORT_SECONDS = 1.0
#: The operators that have passed their check on this process's GPU.
_checked: set[str] = set()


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


def run_jobs(jobs: Sequence[Job], threads: int) -> None:
    """A job that fails does not keep the others from running, unless they would fail as well."""
    import torch

    from unrollkit.data.sample import run_job

    torch.set_num_threads(threads)  # The projector follows this count.
    device = assigned_device([job.spec.settings for job in jobs], jobs[0].spec.device)
    for job in jobs:
        try:
            run_job(replace(job, spec=replace(job.spec, device=device)))
        except Exception as error:
            if is_gpu_fault(error) or is_disk_full(error):
                raise


class TrialWorker(tune.Trainable):
    """Says where it is, and runs the trial that the driver then gives it.

    Tune reuses the process for the next trial. A Tune step is a report, not a step of training:
    the trial has a thread of its own, so that it never waits for the driver.
    """

    def setup(self, config: dict[str, Any]) -> None:
        self._assigned: tuple[Trial, str, float | None] | None = None
        self._work: threading.Thread | None = None
        self._stopping = threading.Event()
        node, gpus = ray.get_runtime_context().get_node_id(), [*map(str, ray.get_gpu_ids())]
        place = {"host": socket.gethostname(), "node": node, "pid": os.getpid(), "gpus": gpus}
        self._update = Update(place)
        if gpus:
            with contextlib.suppress(Exception):  # A faulty GPU shows once it has a trial.
                self._update.worker["gpu_bytes"] = capacity("cuda:0")

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def assign(self, trial: Trial, threads: int, device: str, budget: float | None) -> None:
        """The next step starts it, as Tune sees only the errors of steps."""
        self._assigned = trial, device, budget
        self._update.worker |= {"threads": threads, "started": time.time()}

    def step(self) -> dict[str, Any]:
        update = self._update
        if self._assigned and not (self._work or self._stopping.is_set()):
            from unrollkit.study.ray.work import work

            trial, expected, budget = self._assigned
            device = assigned_device([trial.settings], expected)
            arguments = trial, update, device, budget, self._stopping.is_set
            self._work = threading.Thread(target=work, args=arguments, daemon=True)
            self._work.start()
        if self._work is None:
            time.sleep(REPORT_SECONDS if self.iteration else 0)
            return {"update": update, "done": self._stopping.is_set()}
        self._work.join(REPORT_SECONDS)
        if done := not self._work.is_alive():
            update.worker["ended"] = time.time()
        if update.gpu_fault:  # It would spoil this process for good.
            raise update.gpu_fault
        return {"update": replace(update), "done": done}

    def request_stop(self) -> None:
        """Have the trial, if there is one, save a checkpoint and end."""
        self._stopping.set()

    def cleanup(self) -> None:
        self.request_stop()
        if self._work:
            self._work.join()

"""What Ray runs in its workers. The driver imports this too, so torch is imported late."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray import tune

from unrollkit.data.prepare import Job
from unrollkit.training.record import Progress, Record

REPORT_SECONDS = 1.0


@dataclass(frozen=True, repr=False)
class Update:
    """What a worker tells the driver about its trial."""

    worker: dict[str, Any]
    #: Its curve holds only the points from `curve_start` on.
    progress: Progress | None
    curve_start: int
    forecast: int | None
    record: Record | None
    disk_full: bool


def assigned_device() -> str:
    """The GPU that Ray gave this worker. One that was given none can still see them all."""
    from unrollkit.training.device import choose_device

    return "cuda:0" if ray.get_gpu_ids() and choose_device() == "cuda" else "cpu"


def run_jobs(jobs: Sequence[Job], threads: int) -> int:
    import torch

    from unrollkit.data.sample import run_job

    torch.set_num_threads(threads)  # The projector follows this count.
    for job in jobs:
        run_job(replace(job, recipe=replace(job.recipe, device=assigned_device())))
    return len(jobs)


class TrialWorker(tune.Trainable):
    """Runs trials one after another. A Tune step is a report, not a step of training."""

    def setup(self, config: dict[str, Any]) -> None:
        from unrollkit.study.ray.work import Work

        assignment = config["assignment"]
        self._sent = 0
        self._place = {
            "host": socket.gethostname(),
            "node": ray.get_runtime_context().get_node_id(),
            "pid": os.getpid(),
            "gpus": [str(gpu) for gpu in ray.get_gpu_ids()],
            "threads": assignment.threads,
            "started": time.time(),
        }
        self._work = Work(
            replace(assignment, catalog=ray.get(assignment.catalog)), assigned_device()
        )

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def step(self) -> dict[str, Any]:
        work, start = self._work, self._sent
        done = work.wait(REPORT_SECONDS)
        if progress := work.progress:
            self._sent = len(progress.curve)
            progress = replace(progress, curve=progress.curve[start:])
        place = {**self._place, "ended": time.time()} if done else self._place
        update = Update(place, progress, start, work.forecast, work.record, work.disk_full)
        return {"update": update, "done": done}

    def request_stop(self) -> None:
        """Have the trial save a checkpoint and end."""
        self._work.stop.set()

    def cleanup(self) -> None:
        self._work.stop.set()
        self._work.wait(None)

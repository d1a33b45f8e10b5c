"""What runs in Ray's workers. Only here does a study import torch."""

from __future__ import annotations

import contextlib
import errno
import gc
import os
import socket
import threading
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ray
from ray import tune

from unrollkit._files import atomic_path
from unrollkit.data._prepare import Job
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.study._trials import Assignment
from unrollkit.study.report._words import bytes_text
from unrollkit.training._record import RESULT_FILE, Progress, Record

REPORT_SECONDS = 1.0


@dataclass(repr=False)
class Update:
    """What a worker tells the driver about its trial, about once a second."""

    worker: dict[str, Any] = field(default_factory=dict)
    #: Its curve holds only the points from `curve_start` on.
    progress: Progress | None = None
    curve_start: int = 0
    forecast: int | None = None
    #: None at the end means that the trial was interrupted.
    record: Record | None = None
    disk_full: bool = False


def assigned_device() -> str:
    """The GPU that Ray gave this worker. One that was given none can still see them all."""
    import torch

    return "cuda:0" if ray.get_gpu_ids() and torch.cuda.is_available() else "cpu"


def run_jobs(jobs: Sequence[Job], threads: int) -> int:
    from unrollkit.training._device import set_threads

    set_threads(threads)
    for job in jobs:
        job.run(assigned_device())
    return len(jobs)


class TrialWorker(tune.Trainable):
    """Runs trials one after another, each in a thread, so that none ever waits for the driver."""

    def setup(self, config: dict[str, Any]) -> None:
        assignment = config["assignment"]
        self._stop = threading.Event()
        self._sent = 0
        self._gpu_fault: Exception | None = None
        self._state = Update(
            worker={
                "host": socket.gethostname(),
                "node": ray.get_runtime_context().get_node_id(),
                "pid": os.getpid(),
                "gpus": [str(gpu) for gpu in ray.get_gpu_ids()],
                "threads": assignment.threads,
                "started": time.time(),
            }
        )
        self._thread = threading.Thread(target=self._run, args=(assignment,), daemon=True)
        self._device = assigned_device()
        self._thread.start()

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def step(self) -> dict[str, Any]:
        self._thread.join(REPORT_SECONDS)
        done = not self._thread.is_alive()
        if self._gpu_fault:
            # It would fail every later trial of this process, so have Tune start another.
            raise self._gpu_fault
        update = replace(self._state, curve_start=self._sent)
        if update.progress:
            new_points = update.progress.curve[self._sent :]
            update.progress = replace(update.progress, curve=new_points)
            self._sent += len(new_points)
        return {"update": update, "done": done}

    def request_stop(self) -> None:
        """Have the trial save a checkpoint and end."""
        self._stop.set()

    def cleanup(self) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self, assignment: Assignment) -> None:
        import torch

        try:
            self._state.record = self._result(assignment)
        except Interrupted:
            pass
        except torch.AcceleratorError as error:
            self._gpu_fault = error
        except Exception as error:
            self._state.disk_full = getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT)
            self._state.record = _failure(assignment, error)
        self._state.worker = {**self._state.worker, "ended": time.time()}
        # The next trial's peak memory must not count this one's tensors.
        gc.collect()

    def _result(self, assignment: Assignment) -> Record:
        from unrollkit.training._device import device_name, set_threads
        from unrollkit.training._forecast import forecast
        from unrollkit.training._trial import run_trial

        settings, catalog, budget = assignment.settings, assignment.catalog, assignment.budget
        set_threads(assignment.threads)
        saved = Record.load(assignment.folder)
        same_device = saved and saved.hardware.get("device") == device_name(self._device)
        if saved and saved.status == "out_of_memory" and same_device:
            return saved
        if settings.trains and (budget or assignment.wants_forecast):
            need = self._state.forecast = int(forecast(settings, catalog).total)
            if budget and need > budget:
                reason = f"Forecast to need {bytes_text(need)}; the budget is {bytes_text(budget)}."
                record = Record.unfinished(settings, catalog, "skipped", reason)
                return replace(record, forecast_memory_bytes=need)
        return run_trial(
            settings,
            catalog,
            assignment.out,
            device=self._device,
            on_progress=lambda progress: setattr(self._state, "progress", progress),
            should_stop=self._stop.is_set,
        )


def _failure(assignment: Assignment, error: Exception) -> Record:
    """The record of a trial that raised, with the traceback left in its folder if there is room."""
    settings, catalog, folder = assignment.settings, assignment.catalog, assignment.folder
    reason = str(error) if isinstance(error, UnrollkitError) else f"{type(error).__name__}: {error}"
    record = Record.unfinished(settings, catalog, "failed", reason)
    with contextlib.suppress(OSError):
        with atomic_path(folder / "traceback.txt") as path:
            path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        if not (folder / RESULT_FILE).exists():
            record.save(folder)
    return record

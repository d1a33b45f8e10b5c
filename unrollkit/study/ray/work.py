"""One trial inside a worker, in a thread of its own so that it never waits for the driver."""

import contextlib
import gc
import threading
import traceback
from dataclasses import replace

import torch

from unrollkit.errors import Interrupted, UnrollkitError, describe, is_gpu_fault
from unrollkit.files import atomic_path, is_disk_full
from unrollkit.study.report.words import bytes_text
from unrollkit.study.trials import Assignment
from unrollkit.training import trial
from unrollkit.training.device import is_out_of_memory, is_shared
from unrollkit.training.forecast import forecast
from unrollkit.training.record import External, Progress, Record

_TRACEBACK = "traceback.txt"


class Work:
    """Starts at once. If it ends with no record, it was interrupted."""

    def __init__(self, assignment: Assignment, device: str) -> None:
        self.progress: Progress | None = None
        self.forecast: int | None = None
        self.record: Record | None = None
        self.disk_full = False
        #: Whether it ran out of memory on a GPU that another process shares.
        self.suspect = False
        self.stop = threading.Event()
        self._assignment, self._device = assignment, device
        self._gpu_fault: Exception | None = None
        # This trial's peak memory must not count the tensors of the one before.
        gc.collect()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def wait(self, seconds: float | None) -> bool:
        """Whether it has ended. Raises a GPU's fault, which would spoil this process for good."""
        self._thread.join(seconds)
        if self._gpu_fault:
            raise self._gpu_fault
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            self.record = self._result()
        except Interrupted:
            pass
        except Exception as error:
            if is_gpu_fault(error):
                self._gpu_fault = error
            elif is_disk_full(error):
                self.disk_full = True
            else:
                self.record = _failure(self._assignment, error)
        if record := self.record:
            external = record.external.get(self._assignment.catalog.external_key or "")
            short = external and is_out_of_memory(RuntimeError(external.error))
            self.suspect = bool(short or record.status == "out_of_memory") and is_shared(
                self._device
            )

    def _result(self) -> Record:
        assignment = self._assignment
        settings, catalog, budget = assignment.settings, assignment.catalog, assignment.budget
        torch.set_num_threads(assignment.threads)
        if settings.trains and (budget or assignment.wants_forecast):
            need = self.forecast = forecast(settings, catalog).total
            if budget and need > budget:
                reason = f"Forecast to need {bytes_text(need)}; the budget is {bytes_text(budget)}."
                record = Record.unfinished(
                    assignment.folder.name, settings, catalog, "skipped", reason
                )
                return replace(record, forecast_memory_bytes=need)
        (assignment.folder / _TRACEBACK).unlink(missing_ok=True)
        return trial.run_trial(
            settings,
            catalog,
            assignment.out,
            device=self._device,
            key=assignment.folder.name,
            on_progress=lambda progress: setattr(self, "progress", progress),
            should_stop=self.stop.is_set,
        )


def _failure(assignment: Assignment, error: Exception) -> Record:
    """The record of a trial that raised, with the traceback left in its folder if there is room."""
    settings, catalog, folder = assignment.settings, assignment.catalog, assignment.folder
    reason = describe(error)
    record = Record.unfinished(folder.name, settings, catalog, "failed", reason)
    with contextlib.suppress(OSError, UnrollkitError):
        with atomic_path(folder / _TRACEBACK) as path:
            path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        saved = Record.load(folder)
        if saved is None or saved.status != "done":
            record.save(folder)
        elif (key := catalog.external_key) and not saved.has_external(key):
            saved.external[key] = External(catalog.external_name, error=reason)
            return saved
    return record

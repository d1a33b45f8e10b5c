"""One trial inside a worker."""

import contextlib
import gc
import traceback
from collections.abc import Callable

import torch

from unrollkit.errors import Interrupted, UnrollkitError, describe, is_gpu_fault
from unrollkit.files import atomic_path, is_disk_full
from unrollkit.study.report.words import bytes_text
from unrollkit.study.trials import Trial, Update
from unrollkit.training.device import is_out_of_memory, is_shared
from unrollkit.training.forecast import forecast
from unrollkit.training.record import External, Progress, Record
from unrollkit.training.trial import run_trial

_TRACEBACK = "traceback.txt"


def work(
    trial: Trial, update: Update, device: str, budget: float | None, stopping: Callable[[], bool]
) -> None:
    """Run the trial and keep `update` current. If that gets no record, it was interrupted."""
    settings, catalog, out = trial.settings, trial.catalog, trial.folder.parents[1]
    gc.collect()  # This trial's peak memory must not count the tensors of the one before.
    torch.set_num_threads(update.worker["threads"])

    def on_progress(progress: Progress) -> None:
        update.progress = progress

    try:
        if settings.trains and budget:
            need = update.forecast = trial.forecast = forecast(settings, catalog).total
            if need > budget:
                reason = f"Forecast to need {bytes_text(need)}; the budget is {bytes_text(budget)}."
                update.record = trial.unfinished("skipped", reason)
                return
        (trial.folder / _TRACEBACK).unlink(missing_ok=True)
        update.record = run_trial(settings, catalog, out, device, trial.id, on_progress, stopping)
    except Interrupted:
        pass
    except Exception as error:
        if is_gpu_fault(error):
            update.gpu_fault = error
        elif is_disk_full(error):
            update.disk_full = True
        else:
            update.record = _failure(trial, error)
    if record := update.record:
        ran_out = is_out_of_memory(RuntimeError(trial.error_in(record)))
        update.suspect = (ran_out or record.status == "out_of_memory") and is_shared(device)


def _failure(trial: Trial, error: Exception) -> Record:
    """The record of a trial that raised, with the traceback left in its folder if there is room."""
    record, catalog = trial.unfinished("failed", describe(error)), trial.catalog
    with contextlib.suppress(OSError, UnrollkitError):
        with atomic_path(trial.folder / _TRACEBACK) as path:
            path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        saved = Record.load(trial.folder)
        if saved is None or saved.status != "done":
            record.save(trial.folder)
        elif (key := catalog.external_key) and not saved.has_external(key):
            saved.external[key] = External(catalog.external_name, error=record.reason)
            return saved
    return record

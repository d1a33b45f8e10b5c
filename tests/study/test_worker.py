"""What a worker makes of a budget, an earlier result and a fault."""

import errno
from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch

from tests.tiny import tiny
from unrollkit.data import sample
from unrollkit.data.cache import Entry
from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import preparation
from unrollkit.errors import UnrollkitError, is_gpu_fault
from unrollkit.study.plan import plan_study
from unrollkit.study.ray import work, worker
from unrollkit.study.ray.resources import Share
from unrollkit.study.ray.tune import Scheduler
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop
from unrollkit.study.trials import Trial, Update
from unrollkit.training.device import device_name
from unrollkit.training.record import Record
from unrollkit.training.trial import _Trial


@pytest.fixture
def trial(tmp_path):
    return Trial("t", tiny(), catalog(tiny()), tmp_path / "trials" / "t")


def worked(trial, device="cpu", budget=None):
    update = Update({"threads": torch.get_num_threads()})
    work.work(trial, update, device, budget, lambda: False)
    return update


@pytest.fixture
def raising(trial, monkeypatch):
    """The last update of a trial that raises `error` if it is run."""

    def update(error, **options):
        monkeypatch.setattr(_Trial, "run", Mock(side_effect=error))
        return worked(trial, **options)

    return update


def test_over_the_budget_is_skipped_for_this_study_alone(trial, raising):
    record = raising(KeyError(), budget=1000).record
    assert record.status == "skipped" and record.forecast_memory_bytes > 1000
    assert Record.load(trial.folder) is None


def test_out_of_memory_is_tried_again_as_another_process_may_have_caused_it(trial, raising):
    earlier = trial.unfinished("out_of_memory", "")
    replace(earlier, hardware={"device": device_name("cpu")}).save(trial.folder)
    assert raising(KeyError("ran")).record.reason == "KeyError: 'ran'"


def test_an_exception_fails_the_trial_and_leaves_its_traceback(trial, raising):
    assert not raising(KeyError("coil")).disk_full
    assert Record.load(trial.folder).reason == "KeyError: 'coil'"
    assert "in run_trial" in (trial.folder / "traceback.txt").read_text()


def test_a_full_disk_is_told_apart(raising):
    for error in (OSError(errno.ENOSPC, "full"), OSError("8192 requested and 4064 written")):
        update = raising(error)
        assert update.disk_full and update.record is None


@pytest.mark.parametrize(("free", "suspect"), [(23.5, False), (3, True)])
def test_running_out_of_memory_is_a_result_only_on_a_gpu_of_ones_own(
    trial, monkeypatch, free, suspect
):
    monkeypatch.setattr(work, "run_trial", lambda *_: trial.unfinished("out_of_memory", ""))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free * 2**30, 24 * 2**30))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
    assert worked(trial, "cuda:0").suspect == suspect


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: an illegal memory access was encountered",
        "CUDA driver error: unknown error",
        "Triton Error [CUDA]: misaligned address",
        "cuDNN error: CUDNN_STATUS_EXECUTION_FAILED",
        "cuDNN Frontend error: No execution plans support the graph",
        "CUBLAS_STATUS_EXECUTION_FAILED when calling `cublasSgemm(handle)`",
        "cuFFT error: CUFFT_INTERNAL_ERROR",
    ],
)
def test_the_errors_of_cudas_libraries_are_faults_of_the_gpu(message):
    assert is_gpu_fault(RuntimeError(message)) and not is_gpu_fault(ValueError(message))


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_gpu_fault_is_passed_on_so_that_the_worker_is_replaced(raising, wrapped):
    error = fault = RuntimeError("Triton Error [CUDA]: misaligned address")
    if wrapped:
        error = UnrollkitError("parts.py:operator failed")
        error.__cause__ = fault
    update = raising(error)
    assert update.gpu_fault is error and update.record is None


@pytest.mark.parametrize(
    "error",
    [
        UnrollkitError("The loss is nan at step 3. Try a lower lr."),
        RuntimeError("Expected all tensors on one device, but found cuda:0 and cpu (cudnn_conv)"),
    ],
)
def test_a_trials_own_failure_does_not_count_against_the_gpu(raising, error):
    update = raising(error)
    assert update.record.status == "failed" and not update.suspect


def test_preparation_goes_on_past_a_bad_file_but_not_past_a_gpus_fault(trial, monkeypatch):
    scans, derived = preparation(trial.settings, trial.catalog, trial.folder)
    errors = [ValueError("bad file"), None, RuntimeError("Triton Error [CUDA]: launch failure")]
    monkeypatch.setattr(sample, "run_job", Mock(side_effect=errors))
    monkeypatch.setattr(worker, "assigned_device", lambda *_: "cpu")
    with pytest.raises(RuntimeError, match="launch failure"):
        worker.run_jobs(scans + derived, torch.get_num_threads())


@pytest.mark.parametrize("method", ["unrolled", "tv"])
def test_a_trial_builds_the_data_that_it_lacks_or_fails_with_their_error(
    trial, monkeypatch, method
):
    trial.settings = tiny(method=method)
    with monkeypatch.context() as broken:
        broken.setattr(Entry, "_build", Mock(side_effect=ValueError("no calibration")))
        assert "no calibration" in worked(trial).record.reason
    assert worked(trial).record.status == "done"


def test_a_trial_waits_for_a_gpu_that_its_forecast_fits(tmp_path, monkeypatch):
    request = StudyRequest("patch_size", "smoke-cbct", out=str(tmp_path))
    study, sizes = plan_study(request)[0], {"small": 1000, "large": 5000}
    monkeypatch.setattr(Scheduler, "_usable_gpus", lambda _: dict.fromkeys(sizes, 1))
    scheduler = Scheduler(study, None, Share(1, 1, 2), Stop(), Mock(), Mock(), sizes)
    small, large = ({"node": n, "gpus": ["0"], "gpu_bytes": size} for n, size in sizes.items())
    fits, too_large, *others = study.ready()
    for trial, need in ((fits, 3000), (too_large, 9000)):
        trial.worker, trial.forecast = small, need
        scheduler._end(trial, Update(small, record=trial.unfinished("skipped", "")))
    assert (scheduler._suited(small), scheduler._suited(large)) == (others, [fits, *others])
    assert too_large.status == "skipped"

"""What a worker makes of a budget, an earlier result and a fault."""

import errno
from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch

from tests.tiny import tiny
from unrollkit.data import sample
from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import preparation
from unrollkit.errors import UnrollkitError, is_gpu_fault
from unrollkit.study.plan import plan_study
from unrollkit.study.ray import worker
from unrollkit.study.ray.resources import Share
from unrollkit.study.ray.tune import Scheduler
from unrollkit.study.ray.work import Work
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop
from unrollkit.study.trials import Assignment
from unrollkit.training import trial as _trial
from unrollkit.training.device import device_name
from unrollkit.training.record import Record


@pytest.fixture
def assignment(tmp_path):
    settings, threads = tiny(), torch.get_num_threads()
    return Assignment(settings, catalog(settings), tmp_path, tmp_path / "t", threads, None, False)


def outcome(assignment, monkeypatch, error):
    """The work, once it has ended, of a trial that would raise `error` if it were run."""

    def run_trial(*args, **kwargs):
        raise error

    monkeypatch.setattr(_trial, "run_trial", run_trial)
    work = Work(assignment, "cpu")
    assert work.wait(120)
    return work


def test_over_the_budget_is_skipped_for_this_study_alone(assignment, monkeypatch):
    work = outcome(replace(assignment, budget=1000), monkeypatch, KeyError())
    assert work.record.status == "skipped" and work.record.forecast_memory_bytes > 1000
    assert Record.load(assignment.folder) is None


def test_out_of_memory_is_tried_again_as_another_process_may_have_caused_it(
    assignment, monkeypatch
):
    earlier = Record.unfinished("t", assignment.settings, assignment.catalog, "out_of_memory")
    replace(earlier, hardware={"device": device_name("cpu")}).save(assignment.folder)
    assert outcome(assignment, monkeypatch, KeyError("ran")).record.reason == "KeyError: 'ran'"


def test_an_exception_fails_the_trial_and_leaves_its_traceback(assignment, monkeypatch):
    work = outcome(assignment, monkeypatch, KeyError("coil"))
    assert not work.disk_full
    assert Record.load(assignment.folder).reason == "KeyError: 'coil'"
    assert "in run_trial" in (assignment.folder / "traceback.txt").read_text()


def test_a_full_disk_is_told_apart(assignment, monkeypatch):
    for error in (OSError(errno.ENOSPC, "full"), OSError("8192 requested and 4064 written")):
        work = outcome(assignment, monkeypatch, error)
        assert work.disk_full and work.record is None


@pytest.mark.parametrize(("free", "suspect"), [(23.5, False), (3, True)])
def test_running_out_of_memory_is_a_result_only_on_a_gpu_of_ones_own(
    assignment, monkeypatch, free, suspect
):
    record = Record.unfinished("t", assignment.settings, assignment.catalog, "out_of_memory")
    monkeypatch.setattr(_trial, "run_trial", lambda *args, **kwargs: record)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free * 2**30, 24 * 2**30))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
    work = Work(assignment, "cuda:0")
    assert work.wait(120) and work.suspect == suspect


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
def test_a_gpu_fault_is_raised_so_that_the_worker_is_replaced(assignment, monkeypatch, wrapped):
    error = fault = RuntimeError("Triton Error [CUDA]: misaligned address")
    if wrapped:
        error = UnrollkitError("parts.py:operator failed")
        error.__cause__ = fault
    monkeypatch.setattr(_trial._Trial, "run", Mock(side_effect=error))
    with pytest.raises(type(error)):
        Work(assignment, "cpu").wait(120)


@pytest.mark.parametrize(
    "error",
    [
        UnrollkitError("The loss is nan at step 3. Try a lower lr."),
        RuntimeError("Expected all tensors on one device, but found cuda:0 and cpu (cudnn_conv)"),
    ],
)
def test_a_trials_own_failure_does_not_count_against_the_gpu(assignment, monkeypatch, error):
    monkeypatch.setattr(_trial._Trial, "run", Mock(side_effect=error))
    work = Work(assignment, "cpu")
    assert work.wait(120) and work.record.status == "failed" and not work.suspect


def test_no_data_are_prepared_in_a_process_whose_gpu_has_faulted(assignment, monkeypatch):
    jobs = preparation(assignment.settings, assignment.catalog, assignment.out)[0]
    jobs += preparation(assignment.settings, assignment.catalog, assignment.out)[1]
    errors = [ValueError("bad file"), None, RuntimeError("Triton Error [CUDA]: launch failure")]
    monkeypatch.setattr(sample, "run_job", Mock(side_effect=errors))
    monkeypatch.setattr(worker, "assigned_device", lambda *_: "cpu")
    failed = worker.run_jobs(jobs, assignment.threads)
    assert [bool(why) for why in failed.values()] == [True, False, True]


def test_a_trial_waits_for_a_gpu_that_its_forecast_fits(tmp_path, monkeypatch):
    request = StudyRequest("patch_size", "smoke-cbct", out=str(tmp_path))
    study, sizes = plan_study(request)[0], {"small": 1000, "large": 5000}
    monkeypatch.setattr(Scheduler, "_usable_gpus", lambda _: dict.fromkeys(sizes, 1))
    scheduler = Scheduler(study, None, Share(1, 1, 2), "cuda", Stop(), Mock(), Mock(), sizes)
    small, large = ({"node": n, "gpus": ["0"], "gpu_bytes": size} for n, size in sizes.items())
    fits, too_large, *others = study.ready()
    for trial, need in ((fits, 3000), (too_large, 9000)):
        trial.worker = small
        record = Record.unfinished(trial.id, trial.settings, trial.catalog, "skipped")
        scheduler._end(
            trial, worker.Update(small, record=replace(record, forecast_memory_bytes=need))
        )
    assert (scheduler._suited(small), scheduler._suited(large)) == (others, [fits, *others])
    assert too_large.status == "skipped"

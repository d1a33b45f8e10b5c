"""Preparation of the data, as plain Ray tasks."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import ray

from unrollkit.data.prepare import Job
from unrollkit.errors import describe
from unrollkit.files import is_disk_full
from unrollkit.study.ray.resources import Share, gpus_by_node, share
from unrollkit.study.ray.worker import run_jobs
from unrollkit.study.report.words import cut
from unrollkit.study.signals import Stop

Name = TypeVar("Name")


def task(function: Callable, gpus: int, **options: Any) -> Any:
    """A task with a GPU ends its process, which would keep that GPU's context and memory."""
    return ray.remote(max_calls=min(1, gpus), num_gpus=gpus, **options)(function)


def outcomes(tasks: Mapping[Any, Name], stop: Stop) -> Iterator[tuple[Name, Any]]:
    """Each task's name, and its result or its error, as they come in."""
    pending = list(tasks)
    while pending:
        stop.check()
        ready, pending = ray.wait(pending, timeout=0.5)
        for done in ready:
            try:
                yield tasks[done], ray.get(done)
            except ray.exceptions.RayError as error:
                stop.check()
                yield tasks[done], getattr(error, "cause", None) or error


def reason(error: BaseException | None) -> str:
    return cut(" ".join(describe(error).split()), 1000)


def prepare(
    jobs: Sequence[Job], nodes: Sequence[Mapping], stop: Stop, on_done: Callable[[int], None]
) -> dict[str, str]:
    """Run the jobs side by side. Returns why each one that failed did, by its key."""
    each = share(nodes, len(jobs))
    # Each task with a GPU starts a process, so there one task takes many jobs.
    count = each.workers if each.gpus else len(jobs)
    errors = _run([jobs[first::count] for first in range(count)], each, stop, on_done)
    if errors and (gpus := sum(gpus_by_node(nodes).values())) > 1:
        # A GPU may be to blame, so each tries all that failed. The cache builds an entry once.
        left = [job for job in jobs if job.key in errors]
        starts = (first * len(left) // gpus for first in range(gpus))
        errors = _run([left[at:] + left[:at] for at in starts], each, stop, lambda _: None)
    return {job.key: errors[job.key] for job in jobs if job.key in errors and not job.done}


def _run(
    batches: list[Sequence[Job]], each: Share, stop: Stop, on_done: Callable[[int], None]
) -> dict[str, str]:
    remote, errors = task(run_jobs, each.gpus, num_cpus=each.cpus), dict[str, str]()
    while batches:
        tasks, batches = {remote.remote(batch, each.threads): batch for batch in batches}, []
        for batch, outcome in outcomes(tasks, stop):
            rest: Sequence[Job] = []
            if isinstance(outcome, ray.exceptions.WorkerCrashedError):
                # It is put down to the first job that is not done. The others start again.
                undone = [job for job in batch if not job.done]
                errors |= {job.key: "Its worker died." for job in undone[:1]}
                rest = undone[1:]
            elif not isinstance(outcome, BaseException):
                errors |= {key: why for key, why in outcome.items() if why}
                rest = [job for job in batch if job.key not in outcome]
            elif is_disk_full(outcome):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            else:  # The GPU is unfit.
                errors = {job.key: reason(outcome) for job in batch} | errors
            batches += [rest] if rest else []
            on_done(len(batch) - len(rest))
    return errors

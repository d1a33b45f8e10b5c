"""`--dry-run --time`: a study's time, from a sample of its work on the workers that will do it."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

from unrollkit.data.cost import preparation_cost
from unrollkit.data.prepare import Job, preparation
from unrollkit.errors import UnrollkitError
from unrollkit.settings.run import Settings
from unrollkit.study.ray.nodes import check_devices, find_nodes, outcomes, reason, task
from unrollkit.study.ray.resources import Share, share
from unrollkit.study.ray.worker import REPORT_SECONDS, assigned_device
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study
from unrollkit.study.workload import Group

#: A fit by Adam is timed on so many steps.
_FIT_STEPS = 8
#: The time that a study takes besides its work, in imports of torch: one each for the workers that
#: prepare and that train, and about three for Tune, MLflow and the report.
_IMPORTS = 5


@dataclass
class Seconds:
    """What one trial of a cell takes. Data that several cells need count for the first."""

    preparing: float = 0.0
    training: float = 0.0
    scoring: float = 0.0
    #: Why the cell could not be timed.
    error: str = ""


def time_groups(study: Study, groups: list[Group]) -> tuple[dict[Group, Seconds], Share, float]:
    """Each group's seconds, the workers, and the seconds of starting and ending. Ray must be up."""
    nodes = find_nodes(study, groups[0].settings.device, Stop())
    each, found = share(nodes, study.size), {group: Seconds() for group in groups}
    if each.gpus:
        study.device = check_devices(nodes, [], Stop())[-1].hardware.device
    remote, imports = task(_work, each.gpus, num_cpus=each.cpus), [0.0]

    def run(work: Iterable[tuple[Group, Any]]) -> Iterable[tuple[Group, Any]]:
        given = {remote.remote(g.settings, w, each.threads, study.device): g for g, w in work}
        for group, outcome in outcomes(given, Stop()):
            if isinstance(outcome, BaseException):
                found[group].error = reason(outcome)
            else:
                imports.append(outcome[0])
                yield group, outcome[1]

    # On the disk of the real cache, which all nodes share.
    place = next(folder for folder in (study.out, *study.out.parents) if folder.is_dir())
    with tempfile.TemporaryDirectory(dir=place, prefix=".unrollkit-time-") as name:
        cache, seconds = Path(name), dict[str, float]()
        samples = {group: _sample(group, cache, study.device) for group in groups}
        for products in (("scans",), ("start", "residual"), ("fit",)):
            due = {
                job.key: (group, job)
                for group in reversed(groups)
                for job in samples[group]
                if job.product in products
            }
            batches = defaultdict(list)
            for group, job in due.values():
                batches[group, _kind(job)].append(job)
            for _, times in run((group, jobs) for (group, _), jobs in batches.items()):
                seconds |= times
        trials = [
            (group, (group.catalog, cache, {job.spec.item.content for job in samples[group]}))
            for group in groups
            if all(job.key in seconds for job in samples[group])
        ]
        for group, (training, scoring, external) in run(trials):
            found[group].training = training * (not group.finished)
            found[group].scoring = scoring * (not group.finished) + external + 2 * REPORT_SECONDS
    counted: set[str] = set()
    for group in groups:
        if not found[group].scoring:
            found[group].error = found[group].error or "Its data could not be prepared."
            continue
        jobs = {job.key: job for job in chain(*group.stages(study)) if job.key not in counted}
        counted |= jobs.keys()
        missing = [job for job in jobs.values() if not job.done]
        found[group].preparing = _extrapolated(missing, samples[group], seconds)
    if all(one.error for one in found.values()):
        raise UnrollkitError(f"No cell could be timed. {found[groups[0]].error}")
    return found, each, _IMPORTS * max(imports)


def _short(settings: Settings) -> Settings:
    return settings.replace(**{"fit.steps": min(settings.fit.steps, _FIT_STEPS)})


def _sample(group: Group, cache: Path, device: str) -> list[Job]:
    """The jobs of a few volumes of each kind."""
    data = group.catalog
    few = [*data.side("train")[:2], data.side("validation")[0], data.side("test")[0]]
    few += data.generated[:6]
    volumes = {item.content for item in few}
    jobs = chain(*preparation(_short(group.settings), data, cache, device))
    return [job for job in jobs if job.spec.item.content in volumes]


def _kind(job: Job) -> tuple[str, str]:
    """Jobs of one kind take about as long. Each generated object has a sampling of its own."""
    return job.product, "generated" if job.spec.item.changes else job.spec.label


def _extrapolated(jobs: Sequence[Job], sample: Sequence[Job], seconds: dict[str, float]) -> float:
    """The first job of a kind also computes what all of them share, such as an operator's norm."""
    total = 0.0
    for kind in set(map(_kind, jobs)):
        alike = [job for job in jobs if _kind(job) == kind]
        first, *others = [seconds[job.key] for job in sample if _kind(job) == kind]
        estimate = first + fmean(others or [first]) * (len(alike) - 1)
        if kind[0] == "fit":
            short = [
                replace(j, spec=replace(j.spec, settings=_short(j.spec.settings))) for j in alike
            ]
            estimate *= preparation_cost(alike).fewest_calls / preparation_cost(short).fewest_calls
        total += estimate
    return total


def _work(settings: Settings, work: Any, threads: int, expected: str) -> tuple[float, Any]:
    """Times a list of jobs, or a trial. The first result is the time of the worker's imports."""
    began = time.perf_counter()
    import torch

    from unrollkit.data.sample import run_job
    from unrollkit.training.timing import time_trial

    torch.set_num_threads(threads)
    device, seconds = assigned_device([settings], expected), {}
    imports = time.perf_counter() - began
    if isinstance(work, tuple):
        catalog, cache, volumes = work
        return imports, time_trial(_short(settings), catalog, cache, volumes, device)
    for job in work:
        began = time.perf_counter()
        run_job(replace(job, spec=replace(job.spec, device=device)))
        seconds[job.key] = time.perf_counter() - began
    return imports, seconds

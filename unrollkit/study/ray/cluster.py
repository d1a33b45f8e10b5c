"""A study's work on Ray, in order: check the nodes, prepare the data, run the trials."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain, zip_longest

import ray

from unrollkit.errors import UnrollkitError
from unrollkit.study.progress import Display, say
from unrollkit.study.ray.nodes import check_devices, check_nodes, find_nodes, outcomes, task
from unrollkit.study.ray.resources import share
from unrollkit.study.ray.tune import Scheduler
from unrollkit.study.ray.worker import run_jobs
from unrollkit.study.search import Search
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study
from unrollkit.study.workload import Group, groups_to_run, missing_jobs, skip_what_cannot_fit
from unrollkit.training.gpus import capacity


def run_on_ray(study: Study, search: Search | None, stop: Stop, display: Display) -> None:
    groups = groups_to_run(study, search.plan if search else None)
    wanted, joins = groups[0].settings.device, study.request.joins_cluster
    nodes = find_nodes(study, wanted, stop)
    # From all trials, not those left: a resumed trial must sum with as many threads as before.
    each = share(nodes, study.size)
    if not each.gpus and study.device == "cuda":
        raise UnrollkitError("Ray finds no GPU. Check nvidia-smi, or set device=cpu.")
    data = sorted({path for group in groups for path in group.data_paths})
    memory = check_nodes(nodes, data, study.folder, stop) if joins else [capacity("cpu")]
    gpu_bytes: dict[str, int] = {}
    if each.gpus:
        say("Checking each node's GPUs, as soon as they are free.")
        devices = check_devices(nodes, [group.settings for group in groups], stop)
        study.device = devices[-1].hardware.device
        gpu_bytes = {d.node: d.memory_bytes for d in devices if d.hardware.device == study.device}
    if study.device == "cpu" and (joins or each.gpus):
        why = "torch sees none of Ray's" if each.gpus else "with device=cuda, it waits for one"
        say(f"This study uses no GPU: {why}.")
    if joins or search:
        groups = skip_what_cannot_fit(study, groups, max(gpu_bytes.values() or memory))

    @cache
    def node_fault(node_id: str) -> str:
        late = [node for node in ray.nodes() if node["NodeID"] == node_id]
        try:
            if node_id not in {node["NodeID"] for node in nodes}:
                check_nodes(late, data, study.folder, Stop())
        except UnrollkitError as error:
            say(f"{error} That node gets no trial.")
            return str(error)
        return ""

    study.clear()  # Only now that nothing is left to stop the study from running.
    _prepare(study, groups, nodes, stop, display)
    say(f"Running trials, {each}.")
    scheduler = Scheduler(study, search, each, stop, display, node_fault, gpu_bytes)
    if not scheduler.idle:
        scheduler.run()


def _prepare(
    study: Study, groups: list[Group], nodes: Sequence[Mapping], stop: Stop, display: Display
) -> None:
    """Fill the cache, stage by stage.

    Faults are left to the trials. Each builds what it still lacks, so it fails with the entry's
    own error, or is tried again elsewhere if its GPU was to blame.
    """
    missing = {job.key: job for job in missing_jobs(study, groups)}
    finished, total = 0, len(missing)
    for stage in zip_longest(*(group.stages(study) for group in groups), fillvalue=[]):
        if not (jobs := [missing.pop(job.key) for job in chain(*stage) if job.key in missing]):
            continue
        display.preparing(finished, total)
        each = share(nodes, len(jobs))
        # Each task with a GPU starts a process, so there one task takes many jobs.
        count = each.workers if each.gpus else len(jobs)
        remote = task(run_jobs, each.gpus, num_cpus=each.cpus)
        batches = (jobs[first::count] for first in range(count))
        tasks = {remote.remote(batch, each.threads): len(batch) for batch in batches}
        for size, _ in outcomes(tasks, stop):
            finished += size
            display.preparing(finished, total)

"""A study's work on Ray, in order: check the nodes, prepare the data, run the trials."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

from unrollkit.data.prepare import forget_older
from unrollkit.errors import UnrollkitError
from unrollkit.study.progress import Display
from unrollkit.study.ray.resources import share
from unrollkit.study.ray.session import ray_session
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study, end_unfinished
from unrollkit.study.workload import Group, groups_to_run, skip_what_cannot_fit
from unrollkit.training.gpus import capacity

if TYPE_CHECKING:
    from unrollkit.study.search import Search


def run_on_ray(
    study: Study,
    search: Search | None,
    request: StudyRequest,
    stop: Stop,
    display: Display,
    on_start: Callable[[], None],
) -> None:
    """`on_start` is called once Ray is up: it forks, which is unsafe beside other threads."""
    groups = groups_to_run(study, search.plan if search and search.remaining else None)
    wanted, joins = groups[0].settings.device, request.joins_cluster
    if search:  # It finds trials while Ray runs, when the cluster cannot be joined to ask.
        study.hardware(wanted)
    display.say(f"Joining Ray at {request.address}." if joins else "Starting Ray.")
    with ray_session(request.address):
        stop.listen()
        on_start()
        import ray

        from unrollkit.study.ray.nodes import check_devices, check_nodes, find_nodes
        from unrollkit.study.ray.tune import Scheduler

        nodes = find_nodes(wanted, request.gpu_minutes(study.preset, wanted), stop, display.say)
        # From all trials, not those left: a resumed trial must sum with as many threads as before.
        each = share(nodes, len(study.trials) + (search.remaining if search else 0))
        if joins and not each.gpus:
            hint = (
                "" if wanted == "cpu" else ": the cluster has none now. device=cuda waits for one"
            )
            display.say(f"This study uses no GPU{hint}.")
        elif not each.gpus and study.device == "cuda":
            raise UnrollkitError("Ray finds no GPU. Check nvidia-smi, or set device=cpu.")
        data = sorted({path for group in groups for path in group.data_paths})
        memory = check_nodes(nodes, data, study.folder, stop) if joins else []
        if each.gpus:
            display.say("Checking each node's GPU, as soon as it has one free.")
            devices = check_devices(nodes, [group.settings for group in groups], stop)
            study.device = max(device.hardware.device for device in devices)
            memory = [d.memory_bytes for d in devices if d.hardware.device == study.device]
            if study.device == "cpu":
                display.say("This study uses no GPU: torch sees none of those that Ray offers.")
        if joins or search:
            groups = skip_what_cannot_fit(study, groups, max(memory or [capacity(study.device)]))

        @cache
        def node_fault(node_id: str) -> str:
            late = [node for node in ray.nodes() if node["NodeID"] == node_id]
            try:
                if node_id not in {node["NodeID"] for node in nodes}:
                    check_nodes(late, data, study.folder, Stop())
            except UnrollkitError as error:
                return str(error)
            return ""

        study.clear()  # Only now that nothing is left to stop the study from running.
        _prepare(study, groups, nodes, stop, display)
        display.say(f"Running trials, {each}.")
        scheduler = Scheduler(study, search, each, study.device, stop, display, node_fault)
        if not scheduler.idle:
            scheduler.run()


def _prepare(
    study: Study, groups: list[Group], nodes: Sequence[Mapping], stop: Stop, display: Display
) -> None:
    """Fill the cache, stage by stage. An entry that fails takes only the trials that need it."""
    from unrollkit.study.ray.tasks import prepare

    stages = {group: group.stages(study) for group in groups}
    jobs = {job.key: job for each in stages.values() for job in chain(*each)}
    if study.rerun:
        forget_older(jobs.values())
    missing = {key for key, job in jobs.items() if not job.done}
    total = len(missing)
    finished = 0

    def advance(count: int) -> None:
        nonlocal finished
        finished += count
        display.preparing(finished, total)

    if total:
        advance(0)
    for stage in list(zip_longest(*stages.values(), fillvalue=[])):
        needs = {
            group: {job.key: job for job in own}
            for group, own in zip(stages, stage, strict=True)
            if group in groups
        }
        due = {key: job for own in needs.values() for key, job in own.items() if key in missing}
        errors = prepare(list(due.values()), nodes, stop, advance) if due else {}
        missing -= due.keys()
        for group, own in needs.items():
            # A trial records for itself why it has no scores on the external set.
            failed = [job for key, job in own.items() if key in errors and group.depends_on(job)]
            if failed:
                groups = [other for other in groups if other is not group]
                why = f"Preparing the {failed[0].label} failed. {errors[failed[0].key]}"
                for trial in group.trials:
                    end_unfinished(trial, "failed", why)
    stop.check()

"""A study's work on Ray, in order: check the nodes, prepare the data, run the trials."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import chain, zip_longest

from unrollkit.errors import UnrollkitError
from unrollkit.study.progress import Display
from unrollkit.study.ray.resources import share
from unrollkit.study.ray.session import ray_session
from unrollkit.study.request import StudyRequest
from unrollkit.study.search import Search
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study, end_unfinished
from unrollkit.study.workload import Group, groups_to_run, skip_what_cannot_fit
from unrollkit.training.gpus import capacity


def run_on_ray(
    study: Study,
    search: Search | None,
    request: StudyRequest,
    stop: Stop,
    display: Display,
    on_start: Callable[[], None],
) -> None:
    """`on_start` is called once Ray is up: it forks, which is unsafe beside other threads."""
    groups = groups_to_run(study, search.plan if search else None)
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
        each = share(nodes, study.size)
        if joins and not each.gpus:
            hint = ": the cluster has none now. device=cuda waits for one" * (wanted != "cpu")
            display.say(f"This study uses no GPU{hint}.")
        elif not each.gpus and study.device == "cuda":
            raise UnrollkitError("Ray finds no GPU. Check nvidia-smi, or set device=cpu.")
        data = sorted({path for group in groups for path in group.data_paths})
        memory = check_nodes(nodes, data, study.folder, stop) if joins else []
        gpu_bytes: dict[str, int] = {}
        if each.gpus:
            display.say("Checking each node's GPU, as soon as it has one free.")
            devices = check_devices(nodes, [group.settings for group in groups], stop)
            study.device = max(device.hardware.device for device in devices)
            found = [device for device in devices if device.hardware.device == study.device]
            gpu_bytes = {device.node: device.memory_bytes for device in found}
            if not joins and study.device == "cuda":  # This process sees all the machine's GPUs.
                gpu_bytes = dict.fromkeys(gpu_bytes, capacity("cuda"))
            memory = list(gpu_bytes.values())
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
        scheduler = Scheduler(
            study, search, each, study.device, stop, display, node_fault, gpu_bytes
        )
        if not scheduler.idle:
            scheduler.run()


def _prepare(
    study: Study, groups: list[Group], nodes: Sequence[Mapping], stop: Stop, display: Display
) -> None:
    """Fill the cache, stage by stage. An entry that fails takes only the trials that need it."""
    from unrollkit.study.ray.tasks import prepare

    stages = {group: group.stages(study) for group in groups}
    jobs = {job.key: job for each in stages.values() for job in chain(*each)}
    missing = {key for key, job in jobs.items() if not job.done}
    finished, total = 0, len(missing)

    def advance(count: int) -> None:
        nonlocal finished
        finished += count
        display.preparing(finished, total)

    if total:
        advance(0)
    for stage in zip_longest(*stages.values(), fillvalue=[]):
        needs = {group: own for group, own in zip(stages, stage, strict=True) if group in groups}
        due = {job.key: job for job in chain(*needs.values()) if job.key in missing}
        errors = prepare(list(due.values()), nodes, stop, advance) if due else {}
        missing -= due.keys()
        for group, own in needs.items():
            # A trial records for itself why it has no scores on the external set.
            vital = (job for job in own if job.spec.item not in group.catalog.external)
            if failed := next((job for job in vital if job.key in errors), None):
                groups = [other for other in groups if other is not group]
                why = f"Preparing the {failed.label} failed. {errors[failed.key]}"
                for trial in group.trials:
                    end_unfinished(trial, "failed", why)
    stop.check()

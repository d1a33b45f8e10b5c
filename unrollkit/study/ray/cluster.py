"""A study's work on Ray, in order: check the nodes, prepare the data, run the trials."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

from unrollkit.data.prepare import Job, forget_older, preparation
from unrollkit.errors import UnrollkitError
from unrollkit.settings.run import Settings
from unrollkit.study.axes import extremes
from unrollkit.study.progress import Display
from unrollkit.study.ray.resources import share, working_nodes
from unrollkit.study.ray.session import ray_session
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study
from unrollkit.training.gpus import has_gpu
from unrollkit.training.identity import Hardware

if TYPE_CHECKING:
    from unrollkit.study.search import Search


def run_on_ray(
    study: Study,
    search: Search | None,
    address: str | None,
    stop: Stop,
    display: Display,
    on_start: Callable[[], None],
) -> None:
    """`on_start` is called once Ray is up: it forks, which is unsafe beside other threads."""
    cells = [trial.settings for trial in study.having("waiting")]
    if search and search.remaining:
        cells += [search.plan.settings(point) for point in extremes(search.plan.axes)]
    wanted = cells[0].device
    needs_gpu = wanted == "cuda"
    if address in (None, "local") and wanted != "cpu" and (wanted == "cuda" or has_gpu()):
        from unrollkit.training.device import choose_device

        needs_gpu = choose_device(wanted) == "cuda"  # Stops at a GPU that torch cannot use.
    if search:  # It finds trials while Ray runs, when the cluster cannot be joined to ask.
        study.hardware(wanted)
    display.say(f"Joining Ray at {address}." if address else "Starting Ray.")
    with ray_session(address):
        stop.listen()
        on_start()
        import ray

        from unrollkit.study.ray.tasks import check_devices, check_nodes, prepare
        from unrollkit.study.ray.tune import run_trials

        nodes = working_nodes(ray.nodes(), use_gpus=wanted != "cpu")
        # From all trials, not those left: a resumed trial must sum with as many threads as before.
        each = share(nodes, len(study.trials) + (search.remaining if search else 0))
        display.workers = each.workers
        if address:
            data = {str(path) for cell in cells if (path := cell.flat().get("data.path"))}
            check_nodes(nodes, sorted(data), study.folder, stop)
        if each.gpus:
            display.say("Checking each node's GPU, as soon as it has one free.")
        elif needs_gpu:
            raise UnrollkitError("Ray finds no GPU. Check nvidia-smi, or set device=cpu.")
        checked = list({(c.modality, c.operator.backend): c for c in cells}.values())
        devices = check_devices(nodes, checked, stop) if each.gpus else ["cpu"]
        stages = _stages(study, cells, max(devices))
        if study.rerun:  # Only now that nothing is left to stop the study from running.
            study.clear()
            forget_older(job for stage in stages for job in stage)
        stages = [[job for job in stage if not job.done] for stage in stages]
        prepare(stages, nodes, stop, display.preparing)
        stop.check()
        display.say(f"Running trials, {each}.")
        run_trials(study, search, each, stop, display)


def cluster_hardware(address: str | None, wanted: str) -> list[Hardware]:
    """What the cluster's working nodes compute on."""
    with ray_session(address):
        import ray

        from unrollkit.study.ray.tasks import node_hardware

        return node_hardware(working_nodes(ray.nodes(), use_gpus=wanted != "cpu"))


def _stages(study: Study, cells: Sequence[Settings], device: str) -> list[list[Job]]:
    """The jobs that the cells need, each once."""
    each_cell = [
        preparation(cell, study.catalog(cell), study.out / "cache", device) for cell in cells
    ]
    return [
        list({job.key: job for jobs in stage for job in jobs}.values())
        for stage in zip_longest(*each_cell, fillvalue=[])
    ]

"""A study's work on Ray, in order: check the nodes, prepare the data, run the trials."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

from unrollkit.data.prepare import Job, preparation
from unrollkit.settings.run import Settings
from unrollkit.study.axes import extremes
from unrollkit.study.progress import Display
from unrollkit.study.ray.resources import share, working_nodes
from unrollkit.study.ray.session import ray_session
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study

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
    display.say(f"Joining Ray at {address}." if address else "Starting Ray.")
    with ray_session(address):
        stop.listen()
        on_start()
        import ray

        from unrollkit.study.ray.tasks import check_nodes, check_projectors, prepare
        from unrollkit.study.ray.tune import run_trials

        nodes = working_nodes(ray.nodes())
        # From all trials, not those left: a resumed trial must sum with as many threads as before.
        each = share(nodes, len(study.trials) + (search.remaining if search else 0))
        display.workers = each.workers
        if address:
            data = {str(path) for cell in cells if (path := cell.flat().get("data.path"))}
            check_nodes(nodes, sorted(data), study.folder, stop)
        if each.gpus and any(cell.modality == "cbct" for cell in cells):
            display.say(
                "Checking ASTRA against the CPU projector, as soon as each node has a GPU free."
            )
            check_projectors(nodes, stop)
        prepare(_stages(study, cells), nodes, stop, display.preparing)
        stop.check()
        display.say(f"Running trials, {each}.")
        run_trials(study, search, each, stop, display)


def _stages(study: Study, cells: Sequence[Settings]) -> list[list[Job]]:
    """The jobs that the cells still need, each once."""
    each_cell = [preparation(cell, study.catalog(cell), study.out / "cache") for cell in cells]
    return [
        [job for job in {job.key: job for jobs in stage for job in jobs}.values() if not job.done]
        for stage in zip_longest(*each_cell, fillvalue=[])
    ]

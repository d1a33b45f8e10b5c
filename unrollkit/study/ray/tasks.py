"""What runs as plain Ray tasks before the first trial: the check of the nodes, and preparation."""

import importlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from unrollkit import __version__
from unrollkit.data.prepare import Job
from unrollkit.errors import UnrollkitError
from unrollkit.files import code_version
from unrollkit.settings.run import Settings
from unrollkit.study.ray.resources import share
from unrollkit.study.ray.worker import assigned_device, run_jobs
from unrollkit.study.signals import Stop
from unrollkit.training.identity import Hardware, hardware_of


def check_nodes(nodes: Sequence[Mapping], data: Sequence[str], folder: Path, stop: Stop) -> None:
    """Make sure that each node has this unrollkit, the data and the very same `--out`."""
    version, code = __version__, code_version()

    # Nested, and so sent by value: a node that lacks the package can still run it.
    def lacks(marker: str) -> list[str]:
        found = []
        try:
            importlib.import_module("unrollkit.study.ray.worker")
            if (theirs := importlib.import_module("unrollkit").__version__) != version:
                found.append(f"unrollkit {version} (it has {theirs})")
            elif importlib.import_module("unrollkit.files").code_version() != code:
                found.append(f"this copy of unrollkit {version} (its source differs)")
        except (ImportError, AttributeError) as error:
            found.append(f"unrollkit {version} ({error})")
        found += [f"the data at {path}" for path in data if not os.access(path, os.R_OK)]
        if not Path(marker).exists():
            found.append(f"the shared folder {folder.parent} (--out)")
        elif not os.access(folder, os.W_OK):
            found.append(f"the right to write to {folder.parent} (--out)")
        return found

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".check-") as marker:
        tasks = {_on(node, lacks, num_cpus=0).remote(marker.name): _name(node) for node in nodes}
        faults = [
            f"{name} lacks {' and '.join(missing)}"
            for name, missing in _results(tasks, stop)
            if missing
        ]
    if faults:
        raise UnrollkitError(
            f"{'; '.join(sorted(faults))}. Every node needs the same unrollkit, and the data "
            "and --out under the same paths."
        )


def check_devices(nodes: Sequence[Mapping], cells: Sequence[Settings], stop: Stop) -> list[str]:
    """On one GPU of each node, see that torch can use it and that the operators are right."""
    tasks = {_on(n, _check_device, num_cpus=0, num_gpus=1).remote(cells): _name(n) for n in nodes}
    return [device for _, device in _results(tasks, stop)]


def node_hardware(nodes: Sequence[Mapping]) -> list[Hardware]:
    def probe() -> Hardware:
        return hardware_of(assigned_device())

    tasks = {
        _on(
            node, probe, num_cpus=0, num_gpus=min(1, int(node["Resources"].get("GPU", 0)))
        ).remote(): _name(node)
        for node in nodes
    }
    return [hardware for _, hardware in _results(tasks, Stop())]


def prepare(
    stages: Sequence[Sequence[Job]],
    nodes: Sequence[Mapping],
    stop: Stop,
    on_progress: Callable[[int, int], None],
) -> None:
    """Run each stage's jobs side by side, and the stages in order."""
    total, finished = sum(map(len, stages)), 0
    for jobs in filter(None, stages):
        each = share(nodes, len(jobs))
        # A task with a GPU gets a new process, so there one task takes many jobs.
        count = each.workers if each.gpus else len(jobs)
        batches = [jobs[first::count] for first in range(count)]
        task = ray.remote(run_jobs).options(num_cpus=each.cpus, num_gpus=each.gpus)
        tasks = {task.remote(batch, each.threads): batch[0].label for batch in batches}
        on_progress(finished, total)
        for _, done in _results(tasks, stop):
            finished += done
            on_progress(finished, total)


def _check_device(cells: Sequence[Settings]) -> str:
    device = assigned_device()
    for settings in cells:
        settings.modality_part.check_device(settings, device)
    return device


def _on(node: Mapping, function: Callable, **resources: int) -> Any:
    there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
    return ray.remote(function).options(scheduling_strategy=there, **resources)


def _name(node: Mapping) -> str:
    address = f"{node['NodeManagerAddress']}, {node['NodeID'][:8]}"
    return f"Node {node['NodeManagerHostname']} ({address})"


def _results(tasks: Mapping[Any, str], stop: Stop) -> Iterator[tuple[str, Any]]:
    """Each task's name and result as it comes in. A task's error is raised under its name."""
    pending = list(tasks)
    while pending:
        stop.check()
        ready, pending = ray.wait(pending, timeout=0.5)
        for task in ready:
            try:
                yield tasks[task], ray.get(task)
            except ray.exceptions.RayError as error:
                stop.check()
                cause = getattr(error, "cause", None)
                detail = cause if isinstance(cause, UnrollkitError | OSError) else error
                raise UnrollkitError(f"{tasks[task]}: {detail}") from error

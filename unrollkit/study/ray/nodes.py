"""Ray's tasks, and what a cluster's nodes are asked before they get work."""

import importlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from unrollkit.errors import UnrollkitError, describe
from unrollkit.files import source_version
from unrollkit.settings.run import Settings
from unrollkit.study.progress import say
from unrollkit.study.ray.resources import gpus_by_node, working_nodes
from unrollkit.study.ray.worker import assigned_device
from unrollkit.study.report.words import cut
from unrollkit.study.signals import Stop
from unrollkit.study.state import Study
from unrollkit.training.gpus import capacity
from unrollkit.training.identity import Hardware, hardware_of

_GPU_WAIT_MINUTES = 30.0


class Device(NamedTuple):
    node: str
    hardware: Hardware
    memory_bytes: int


def task(function: Callable, gpus: int, **options: Any) -> Any:
    """A task with a GPU ends its process, which would keep that GPU's context and memory."""
    return ray.remote(max_calls=min(1, gpus), num_gpus=gpus, **options)(function)


def outcomes(tasks: Mapping[Any, Any], stop: Stop) -> Iterator[tuple[Any, Any]]:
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


def find_nodes(study: Study, wanted: str, stop: Stop) -> list[Mapping]:
    """The nodes that trials can run on, once a GPU has joined if the study cannot do without."""
    minutes = study.request.gpu_wait
    large = study.preset.startswith("paper-") or minutes is not None
    needs_gpu = wanted == "cuda" or (wanted == "auto" and large)
    if needs_gpu and study.request.joins_cluster and not gpus_by_node(ray.nodes()):
        minutes = _GPU_WAIT_MINUTES if minutes is None else minutes
        say(f"Waiting for a GPU to join the cluster, for up to {minutes:g} minutes.")
        # An autoscaler adds nodes for the tasks that are pending.
        demand, began = task(lambda: None, 1, num_cpus=0).remote(), time.monotonic()
        while not gpus_by_node(ray.nodes()):
            stop.check()
            if time.monotonic() - began >= 60 * minutes:
                raise UnrollkitError(
                    f"No node with a GPU joined the cluster within {minutes:g} minutes. "
                    "Start one, raise --gpu-wait, or set device=cpu."
                )
            time.sleep(0.5)
        ray.cancel(demand)
    return working_nodes(ray.nodes(), use_gpus=wanted != "cpu")


def check_nodes(
    nodes: Sequence[Mapping], data: Sequence[str], folder: Path, stop: Stop
) -> list[int]:
    """Make sure that each node has this unrollkit, the data and the very same `--out`.

    Returns the bytes of memory that each has. A node that is lost meanwhile is left out.
    """
    source = source_version()

    # Nested, and so sent by value: a node that lacks the package can still run it.
    def inspect(marker: str) -> tuple[list[str], int]:
        lacks = []
        try:
            importlib.import_module("unrollkit.study.ray.worker")
            if importlib.import_module("unrollkit.files").source_version() != source:
                lacks.append("this copy of unrollkit (its source differs)")
        except (ImportError, AttributeError) as error:
            lacks.append(f"this copy of unrollkit ({error})")
        lacks += [f"the data at {path}" for path in data if not os.access(path, os.R_OK)]
        if not Path(marker).exists():
            lacks.append(f"the shared folder {folder.parent} (--out)")
        elif not os.access(folder, os.W_OK):
            lacks.append(f"the right to write to {folder.parent} (--out)")
        return lacks, psutil.virtual_memory().total

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".check-") as marker:
        tasks = {_on(node, inspect, 0).remote(marker.name): _name(node) for node in nodes}
        answers = dict(outcomes(tasks, stop))
    lost = {_name(node) for node in ray.nodes() if not node["Alive"]}
    answers = {name: answer for name, answer in answers.items() if name not in lost}
    faults = [
        f"{name}: {reason(answer)}" if failed else f"{name} lacks {' and '.join(answer[0])}"
        for name, answer in answers.items()
        if (failed := isinstance(answer, BaseException)) or answer[0]
    ]
    if faults:
        raise UnrollkitError(
            f"{'; '.join(sorted(faults))}. Every node needs the same unrollkit, and the data "
            "and --out under the same paths."
        )
    return [memory for _, memory in answers.values()]


def check_devices(nodes: Sequence[Mapping], cells: Sequence[Settings], stop: Stop) -> list[Device]:
    """The devices on which the cells can run, the largest GPU last. There must be one."""
    gpus = gpus_by_node(nodes)
    asked = (node for node in nodes for _ in range(gpus.get(node["NodeID"], 1)))
    tasks = {_on(node, _device, min(1, len(gpus))).remote(cells): _name(node) for node in asked}
    answers = list(outcomes(tasks, stop))
    if devices := [answer for _, answer in answers if isinstance(answer, Device)]:
        return sorted(devices, key=lambda device: (device.hardware.device, device.memory_bytes))
    name, error = answers[0]
    raise UnrollkitError(f"{name}: {describe(error)}")


def _name(node: Mapping) -> str:
    address = f"{node['NodeManagerAddress']}, {node['NodeID'][:8]}"
    return f"Node {node['NodeManagerHostname']} ({address})"


def _device(cells: Sequence[Settings]) -> Device:
    device = assigned_device(cells)
    return Device(ray.get_runtime_context().get_node_id(), hardware_of(device), capacity(device))


def _on(node: Mapping, function: Callable, gpus: int) -> Any:
    there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
    return task(function, gpus, num_cpus=0, scheduling_strategy=there)

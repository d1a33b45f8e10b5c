"""What a cluster's nodes are asked before they get work."""

import importlib
import os
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from unrollkit import __version__
from unrollkit.errors import UnrollkitError, describe
from unrollkit.files import source_version
from unrollkit.settings.run import Settings
from unrollkit.study.ray.resources import gpus_by_node, working_nodes
from unrollkit.study.ray.tasks import outcomes, reason, task
from unrollkit.study.ray.worker import assigned_device
from unrollkit.study.signals import Stop
from unrollkit.training.gpus import capacity
from unrollkit.training.identity import Hardware, hardware_of


class Device(NamedTuple):
    node: str
    hardware: Hardware
    memory_bytes: int


def find_nodes(
    wanted: str, gpu_wait: float | None, stop: Stop, say: Callable[[str], None]
) -> list[Mapping]:
    """The nodes that trials can run on. With `gpu_wait`, a GPU has so many minutes to join."""
    nodes, began = ray.nodes(), time.monotonic()
    if gpu_wait is not None and not gpus_by_node(nodes):
        # An autoscaler adds nodes for the tasks that are pending.
        demand, reminders = task(lambda: None, 1, num_cpus=0).remote(), 0
        while not gpus_by_node(nodes := ray.nodes()):
            stop.check()
            waited = (time.monotonic() - began) / 60
            if waited >= reminders:
                left = max(0, gpu_wait - reminders)
                say(f"Waiting for a GPU to join the cluster, for up to {left:g} more minutes.")
                reminders += 1
            if waited >= gpu_wait:
                raise UnrollkitError(
                    f"No node with a GPU joined the cluster within {gpu_wait:g} minutes. "
                    "Start one, raise --gpu-wait, or set device=cpu."
                )
            time.sleep(0.5)
        ray.cancel(demand)
    return working_nodes(nodes, use_gpus=wanted != "cpu")


def check_nodes(
    nodes: Sequence[Mapping], data: Sequence[str], folder: Path, stop: Stop
) -> list[int]:
    """Make sure that each node has this unrollkit, the data and the very same `--out`.

    Returns the bytes of memory that each has. A node that is lost meanwhile is left out.
    """
    version, source = __version__, source_version()

    # Nested, and so sent by value: a node that lacks the package can still run it.
    def inspect(marker: str) -> tuple[list[str], int]:
        lacks = []
        try:
            importlib.import_module("unrollkit.study.ray.worker")
            if (theirs := importlib.import_module("unrollkit").__version__) != version:
                lacks.append(f"unrollkit {version} (it has {theirs})")
            elif importlib.import_module("unrollkit.files").source_version() != source:
                lacks.append(f"this copy of unrollkit {version} (its source differs)")
        except (ImportError, AttributeError) as error:
            lacks.append(f"unrollkit {version} ({error})")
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
    """The device of each node on which the cells can run. It is an error if there is none.

    One GPU of each node is tried, and all of them if none of those works.
    """
    gpus = gpus_by_node(nodes)
    everyone = [node for node in nodes for _ in range(gpus.get(node["NodeID"], 1))]
    for asked in (nodes, everyone)[: 1 + (len(everyone) > len(nodes))]:
        tasks = {_on(n, _device, min(1, len(gpus))).remote(cells): _name(n) for n in asked}
        answers = list(outcomes(tasks, stop))
        if devices := [answer for _, answer in answers if isinstance(answer, Device)]:
            return devices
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

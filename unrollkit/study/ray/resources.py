"""How a cluster's cores and GPUs are shared among trials."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from unrollkit.errors import UnrollkitError


@dataclass(frozen=True)
class Share:
    """What each worker gets, and how many work at once."""

    cpus: float
    gpus: int
    workers: int

    @property
    def threads(self) -> int:
        return max(1, int(self.cpus))

    def __str__(self) -> str:
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        return f"{self.workers} at a time, each with {'a GPU and ' * self.gpus}{threads}"


def allotted_cores() -> int:
    """The cores that this process may use: those of its affinity, and of SLURM's allocation.

    SLURM does not always bind a job to the cores that it grants.
    """
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"))
    return min([bound or 1, *(int(n) for n in granted if n.isdecimal() and int(n))])


def gpus_by_node(nodes: Sequence[Mapping]) -> dict[str, int]:
    """How many GPUs each of `ray.nodes()` has, by its id, for the living ones that have any."""
    counts = {
        node["NodeID"]: int(node["Resources"].get("GPU", 0)) for node in nodes if node["Alive"]
    }
    return {node: count for node, count in counts.items() if count}


def working_nodes(nodes: Sequence[Mapping], use_gpus: bool = True) -> list[Mapping]:
    """Those of `ray.nodes()` that trials can run on: the ones with GPUs, if any has.

    Without `use_gpus`, the nodes are given as if they had none.
    """
    if not use_gpus:
        nodes = [{**node, "Resources": {**node["Resources"], "GPU": 0}} for node in nodes]
    usable = [node for node in nodes if node["Alive"] and node["Resources"].get("CPU", 0) >= 1]
    if not usable:
        raise UnrollkitError(
            "No node of the Ray cluster offers a CPU, so no trial could ever start. "
            "Add a node, or start one with --num-cpus above 0."
        )
    return [node for node in usable if node["Resources"].get("GPU", 0) >= 1] or usable


def share(nodes: Sequence[Mapping], tasks: int) -> Share:
    """One GPU for each task where there are GPUs, and otherwise an equal part of the cores."""
    cpus = [int(node["Resources"]["CPU"]) for node in nodes]
    gpus = [int(node["Resources"].get("GPU", 0)) for node in nodes]
    if all(gpus):
        each = min(c / g for c, g in zip(cpus, gpus, strict=True))
        # Ray takes whole CPUs, or a fraction of one.
        each = math.floor(each) if each >= 1 else math.floor(each * 1000) / 1000
        return Share(each, 1, min(tasks, sum(gpus)))
    each = max(1, min(sum(cpus) // tasks, *cpus))
    return Share(each, 0, min(tasks, sum(count // each for count in cpus)))

"""A Ray cluster on the loopback interface, whose nodes have logical GPUs and come and go.

It answers each line of input with a line of JSON. It is a process of its own because Ray reads its
settings on import.
"""

import json
import sys
from contextlib import suppress

from unrollkit.study.environment import configure_ray
from unrollkit.study.ray.session import without_api_server


def add_node(cluster, **resources):
    """On a busy machine, a node can miss Ray's fixed time limit for its start."""
    for _ in range(9):
        with suppress(Exception):
            return cluster.add_node(**resources)
    return cluster.add_node(**resources)


if __name__ == "__main__":
    configure_ray(embedded=True)
    from ray.autoscaler.v2.sdk import get_cluster_status
    from ray.cluster_utils import Cluster

    with without_api_server():
        cluster, nodes = Cluster(), {}
        add_node(cluster, num_cpus=1, num_gpus=0, include_dashboard=False)
        for line in sys.stdin:
            command, argument, answer = *line.split(), cluster.address
            if command == "add":
                node = add_node(cluster, num_cpus=int(argument), num_gpus=int(argument))
                nodes[answer := node.node_id] = node
            elif command == "remove":
                cluster.remove_node(nodes[argument], allow_graceful=False)
            elif command == "demand":  # What an autoscaler would act on.
                wanted = get_cluster_status(cluster.address).resource_demands
                demands = wanted.ray_task_actor_demand + wanted.placement_group_demand
                answer = sum(
                    bundles.count * bundles.bundle.get(argument, 0)
                    for demand in demands
                    for bundles in demand.bundles_by_count
                )
            print("answer", json.dumps(answer), flush=True)
    cluster.shutdown()

"""A Ray cluster of two nodes on the loopback interface, with logical GPUs.

Writes its address to the file named on the command line, and loses its second node at the first
line of input. It is a process of its own because Ray reads its settings on import.
"""

import sys
from pathlib import Path

from unrollkit.files import write_json
from unrollkit.study.environment import configure_ray
from unrollkit.study.ray.session import without_api_server

if __name__ == "__main__":
    configure_ray(embedded=True)
    from ray.cluster_utils import Cluster

    with without_api_server():
        cluster = Cluster()
        head = cluster.add_node(num_cpus=2, num_gpus=2, include_dashboard=False)
        second = cluster.add_node(num_cpus=1, num_gpus=1)
    nodes = {"address": cluster.address, "head": head.node_id, "second": second.node_id}
    write_json(Path(sys.argv[1]), nodes)
    sys.stdin.readline()
    cluster.remove_node(second, allow_graceful=False)
    sys.stdin.readline()
    cluster.shutdown()

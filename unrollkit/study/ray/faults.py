"""Tells a GPU's failures from a trial's own, so that one bad GPU cannot drain the queue."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable

#: A node's id, and the GPU's id on that node.
Gpu = tuple[str, str]
#: After this many failures in a row, a GPU is set aside.
FAILURES = 2
#: It may only have been busy, so after this time it gets one more trial.
REST_SECONDS = 1800.0


class GpuFaults:
    def __init__(self, gpus_by_node: Callable[[], dict[str, int]]) -> None:
        self._gpus_by_node = gpus_by_node
        #: The trials that failed on each GPU since one last finished there, and when.
        self._failures: dict[Gpu, list[tuple[Hashable, float]]] = defaultdict(list)
        self._working: set[Gpu] = set()

    def finished(self, gpu: Gpu) -> None:
        self._failures.pop(gpu, None)
        self._working.add(gpu)

    def blame_gpu(self, gpu: Gpu, trial: Hashable) -> bool:
        """Count a failure, and say whether the GPU may be its cause.

        It is the trial's own if there is no other GPU to try, or if the trial has now failed on
        two GPUs and this one finished its last trial. The other GPUs are then cleared of it.
        """
        elsewhere = any(
            other != gpu and any(failed == trial for failed, _ in failures)
            for other, failures in self._failures.items()
        )
        others = sum(self._gpus_by_node().values()) - len(self.set_aside() | {gpu})
        if others <= 0 or (elsewhere and gpu in self._working):
            for failures in self._failures.values():
                failures[:] = [failure for failure in failures if failure[0] != trial]
            return False
        self._failures[gpu].append((trial, time.monotonic()))
        self._working.discard(gpu)
        return True

    def set_aside(self) -> set[Gpu]:
        """The GPUs that get no trial for now. They are never all that the cluster has."""
        resting = {
            gpu
            for gpu, failures in self._failures.items()
            if len(failures) >= FAILURES and time.monotonic() - failures[-1][1] < REST_SECONDS
        }
        nodes = self._gpus_by_node() if resting else {}
        resting = {gpu for gpu in resting if gpu[0] in nodes}
        return resting if len(resting) < sum(nodes.values()) else set()

    def last_failed_on(self, gpu: Gpu) -> set[Hashable]:
        return {trial for trial, _ in self._failures.get(gpu, ())}

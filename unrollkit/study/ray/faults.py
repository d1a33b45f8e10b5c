"""Decides where a trial is tried again, so that neither a bad GPU nor a bad trial ends a study.

Only the failures that a GPU could have caused come here: a worker's death, or too little memory on
a GPU that another process shares.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable

#: A node's id, and the GPU's id on that node.
Gpu = tuple[str, str]
#: A trial is started this often at most.
ATTEMPTS = 4
#: A GPU is set aside once this many different trials have failed on it in a row.
FAILURES = 2
#: It may only have been busy, so after this time it gets one more trial.
REST_SECONDS = 1800.0


class GpuFaults:
    def __init__(self, gpus_by_node: Callable[[], dict[str, int]]) -> None:
        self._gpus_by_node = gpus_by_node
        #: The trials that failed on each GPU since one last finished there, and when they last did.
        self._failures: dict[Gpu, dict[Hashable, float]] = defaultdict(dict)
        self._attempts: Counter[Hashable] = Counter()

    def finished(self, gpu: Gpu) -> None:
        self._failures.pop(gpu, None)

    def retry(self, gpu: Gpu | None, trial: Hashable) -> bool:
        """Count a failure, and say whether the trial gets another attempt.

        If it gets none, the fault is taken to be its own, and every GPU is cleared of it.
        """
        self._attempts[trial] += 1
        if self._attempts[trial] >= ATTEMPTS:
            for failures in self._failures.values():
                failures.pop(trial, None)
            return False
        if gpu:
            self._failures[gpu][trial] = time.monotonic()
        return True

    def set_aside(self) -> set[Gpu]:
        """The GPUs that get no trial for now."""
        return self._suspects(FAILURES)

    def allows(self, gpu: Gpu | None, trial: Hashable) -> bool:
        """A trial that has failed twice keeps its last attempts for GPUs on which none has."""
        return self._attempts[trial] < 2 or gpu not in self._suspects(1)

    def last_failed_on(self, gpu: Gpu | None) -> set[Hashable]:
        return set(self._failures[gpu]) if gpu else set()

    def _suspects(self, trials: int) -> set[Gpu]:
        """The GPUs on which so many trials have lately failed, unless that is all of them."""
        found = {
            gpu
            for gpu, failures in self._failures.items()
            if len(failures) >= trials and time.monotonic() - max(failures.values()) < REST_SECONDS
        }
        nodes = self._gpus_by_node() if found else {}
        found = {gpu for gpu in found if gpu[0] in nodes}
        return found if len(found) < sum(nodes.values()) else set()

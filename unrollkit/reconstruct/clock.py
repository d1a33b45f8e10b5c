"""The time that a whole reconstruction has left, from how long its trial on a part took."""

import time
from collections import defaultdict
from functools import partial

from unrollkit.progress import OnProgress, Show


class Clock:
    """Passes each stage's progress on, and adds the stage "In all", which counts seconds."""

    def __init__(self, show: Show | None) -> None:
        self._show = show
        self._began = self._last = time.monotonic()
        self._spent: dict[str, float] = defaultdict(float)
        self._done: dict[str, float] = defaultdict(float)
        self._expected: dict[str, float] = {}

    def stage(self, name: str) -> OnProgress | None:
        return partial(self._report, name) if self._show else None

    def expect(self, trials: dict[str, str] | None, factor: float) -> None:
        """Each stage takes `factor` times as long as its trial. None stands for the model's."""
        trials = trials or {name.rpartition(",")[0]: name for name in self._spent if "," in name}
        self._expected = {name: factor * self._spent[trial] for name, trial in trials.items()}

    def finish(self) -> None:
        if self._show and self._expected:
            seconds = int(time.monotonic() - self._began) or 1
            self._show("In all", seconds, seconds)

    def _report(self, name: str, done: int, total: int) -> None:
        assert self._show
        now = time.monotonic()
        self._spent[name] += now - self._last
        self._last, self._done[name] = now, done / total
        self._show(name, done, total)
        if whole := sum(self._expected.values()):
            past = sum(seconds * self._done[each] for each, seconds in self._expected.items())
            # The pace so far corrects the forecast, once a tenth of the work has shown it.
            pace = (sum(self._spent[each] for each in self._expected) + whole / 10) / (
                past + whole / 10
            )
            elapsed = int(now - self._began)
            self._show("In all", elapsed, elapsed + 1 + int(pace * (whole - past)))

"""Optuna's side of a search: validation PSNR against peak memory. Test scores never reach it."""

import math
import statistics
from typing import Any

import optuna
from optuna import distributions
from optuna.trial import TrialState

from unrollkit.errors import UnrollkitError
from unrollkit.study.axes import extremes
from unrollkit.study.plan import SearchPlan
from unrollkit.study.space import Range
from unrollkit.study.state import Study
from unrollkit.study.trials import Trial

_STARTUP_TRIALS = 6
#: TPE repeats itself in a small space. After so many repeats, cells are drawn at random.
_SAMPLER_TRIES = 8
_RANDOM_TRIES = 2000
#: Skipped cells cost seconds and do not count, up to this many proposals for each trial.
_PROPOSALS_PER_TRIAL = 5
#: Early stopping needs this many finished trials to compare with.
_MIN_PEERS = 2


class Search:
    """Proposes cells that the study has not had.

    Optuna's state is rebuilt from the study's trials on each run, so it cannot disagree with them.
    """

    def __init__(self, study: Study, plan: SearchPlan) -> None:
        self.study, self.plan = study, plan
        self.exhausted = False
        self._distributions = {key: _distribution(plan, key) for key in plan.axes}
        seed = (plan.settings(extremes(plan.axes)[0]).seed + 1000 * len(self.proposed)) % 2**32
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._random = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        self.optuna = optuna.create_study(
            directions=["maximize", "minimize"],
            sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=_STARTUP_TRIALS),
        )
        study.unproposed = lambda: self.remaining
        self._open = {trial: self._ask_for(trial.point or {}) for trial in self.proposed}

    @property
    def proposed(self) -> list[Trial]:
        return [trial for trial in self.study.trials.values() if trial.point is not None]

    @property
    def remaining(self) -> int:
        """How many more cells are to be proposed, as far as is known."""
        proposed = self.proposed
        wanted = self.plan.trials - sum(trial.status != "skipped" for trial in proposed)
        allowed = self.plan.trials * _PROPOSALS_PER_TRIAL - len(proposed)
        return 0 if self.exhausted else max(0, min(wanted, allowed))

    def propose(self) -> bool:
        """Add cells to the study until one needs running. False if none is left to add."""
        while self.remaining:
            for ended in [trial for trial in self._open if trial.ended]:
                self._tell(self._open.pop(ended), ended)
            trial = self._new_trial()
            if trial is None:
                self.exhausted = True
            elif not trial.ended:
                return True
        return False

    def reason_to_prune(self, trial: Trial) -> str | None:
        """The median rule, among finished trials that are forecast to need no more memory.

        Compared with all trials, the small models that make up half the front would be stopped.
        """
        scores = _scores(trial)
        if not (self.study.checks and trial.point and trial.forecast and scores):
            return None
        if trial.progress and trial.progress.phase == "evaluate":
            return None
        step = max(scores)
        peers = [
            theirs[step]
            for other in self.proposed
            if other.status == "done"
            and other.record
            and (other.record.forecast_memory_bytes or math.inf) <= trial.forecast
            and step in (theirs := _scores(other))
        ]
        if len(peers) < _MIN_PEERS or scores[step] >= (median := statistics.median(peers)):
            return None
        return (
            f"Stopped early: {scores[step]:.2f} dB on validation at step {step:.0f}, against a "
            f"median of {median:.2f} dB for {len(peers)} trials that need no more memory."
        )

    def _new_trial(self) -> Trial | None:
        for attempt in range(_SAMPLER_TRIES + _RANDOM_TRIES):
            asked = self.optuna.ask(self._distributions) if attempt < _SAMPLER_TRIES else None
            point = self._point((asked or self._random.ask(self._distributions)).params)
            try:
                trial = self.study.add(self.plan.settings(point))
            except UnrollkitError:
                trial = None  # Each value is valid, but not this combination of them.
            if trial and trial.point is None:
                trial.point = point
                self._open[trial] = asked or self._ask_for(point)
                return trial
            if asked:
                self.optuna.tell(asked, state=TrialState.FAIL)
        return None

    def _tell(self, asked: optuna.Trial, trial: Trial) -> None:
        record, budget = trial.record, self.study.budget
        assert record is not None
        memory = record.peak_memory_bytes or record.forecast_memory_bytes or 0
        if trial.status in ("skipped", "out_of_memory"):
            asked.set_constraint("memory", max(1, memory - (budget or 0)))
            self.optuna.tell(asked, [-math.inf, math.inf])
        elif trial.status == "done" and record.val_psnr is not None:
            asked.set_constraint("memory", memory - budget if budget else 0)
            self.optuna.tell(asked, [record.val_psnr, memory])
        else:
            pruned = trial.status == "pruned"
            self.optuna.tell(asked, state=TrialState.PRUNED if pruned else TrialState.FAIL)

    def _ask_for(self, point: dict[str, Any]) -> optuna.Trial:
        self.optuna.enqueue_trial(
            {
                key: point[key] if isinstance(axis, Range) else axis.index(point[key])
                for key, axis in self.plan.axes.items()
            }
        )
        return self.optuna.ask(self._distributions)

    def _point(self, params: dict[str, Any]) -> dict[str, Any]:
        """Optuna's parameters as settings, with real numbers cut to three digits."""
        point = {}
        for key, axis in self.plan.axes.items():
            value = params[key]
            if not isinstance(axis, Range):
                value = axis[value]
            elif isinstance(value, float):
                value = min(max(float(f"{value:.3g}"), axis.low), axis.high)
            point[key] = value
        return point


def _distribution(plan: SearchPlan, key: str) -> distributions.BaseDistribution:
    axis, first = plan.axes[key], extremes(plan.axes)[0]
    if not isinstance(axis, Range):
        # By index, since Optuna takes no lists as choices.
        return distributions.CategoricalDistribution(range(len(axis)))
    low, high = (plan.settings(first | {key: end}).flat()[key] for end in (axis.low, axis.high))
    if isinstance(low, int) and isinstance(high, int):
        return distributions.IntDistribution(low, high, log=axis.log)
    return distributions.FloatDistribution(axis.low, axis.high, log=axis.log)


def _scores(trial: Trial) -> dict[float, float]:
    return {point["step"]: point["val_psnr"] for point in trial.curve if "val_psnr" in point}

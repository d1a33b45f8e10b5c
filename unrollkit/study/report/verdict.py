"""The paired difference of two rows' scores, its 95% interval, and what that allows to say.

Seeds and volumes are crossed random effects. The margin over seeds is Student's, from each seed's
mean gain, and that over volumes is Student's, from each volume's. The interval's margin is the
root of the sum of their squares (Banerjee's), which covers at least 95% whatever the two variances
are. Satterthwaite's degrees of freedom do not when there are few volumes.
"""

import math
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from unrollkit.study.report.names import Row
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import MEMORY, STEP_TIME, TRAINING

#: A row's score on each volume, by seed. A method that has no seed has the one key None.
Scores = dict[int | None, np.ndarray]
#: A row, and the one that it is compared with.
Pair = tuple[Row, Row]
#: With one seed, an interval must clear its mark by so many dB, which stands for the unknown rest.
ONE_SEED = 0.5
#: The columns that effects and findings share.
FIGURES = ["psnr_gain", "low", "high", "memory_ratio", "time_ratio"]


class Difference(NamedTuple):
    #: The gain on each volume, or only their mean if a record has no more.
    by_volume: np.ndarray
    #: The two margins. Each is NaN if there is only one seed, or one volume.
    over_seeds: float
    over_volumes: float

    @property
    def gain(self) -> float:
        return float(self.by_volume.mean())

    @property
    def one_seed(self) -> bool:
        return math.isnan(self.over_seeds)

    @property
    def margin(self) -> float:
        return math.hypot(0 if self.one_seed else self.over_seeds, self.over_volumes)

    def clears(self, mark: float = 0) -> bool:
        """Whether the gain is surely above or below `mark`, also as the interval is printed."""
        return abs(self.gain - mark) - self.margin >= (ONE_SEED if self.one_seed else 0.005)

    def needs(self, mark: float = 0) -> str:
        """What to add so that the interval may clear `mark`."""
        rival = abs(self.gain - mark) if self.one_seed else self.over_seeds
        return "more seeds" if self.over_volumes < rival else "more volumes"

    @property
    def verdict(self) -> str:
        sure = "better" if self.gain > 0 else "worse"
        return sure if self.clears() else f"needs {self.needs()}"

    @property
    def interval(self) -> tuple[float, float]:
        return self.gain - self.margin, self.gain + self.margin

    @property
    def ahead(self) -> str:
        """On how many volumes the first row is ahead, such as "5 of 6"."""
        return f"{(self.by_volume > 0).sum()} of {len(self.by_volume)}"


def difference(first: Scores, second: Scores) -> Difference:
    """`first` less `second`. Seeds are paired if both rows ran the same ones."""
    by_volume = np.mean([*first.values()], axis=0) - np.mean([*second.values()], axis=0)
    seeded = [scores for scores in (first, second) if None not in scores]
    if seeded and first.keys() == second.keys():
        samples = [np.array([(first[seed] - second[seed]).mean() for seed in first])]
    else:
        samples = [np.mean([*scores.values()], axis=1) for scores in seeded]
    return Difference(by_volume, math.hypot(*map(_margin, samples)), _margin(by_volume))


def compare(results: Results, pairs: Sequence[Pair], key: str = "psnr") -> Difference:
    """The mean difference in the figure `key` over pairs of rows of one problem."""
    names = {row.name: row for pair in pairs for row in pair}
    trials = {
        name: [
            t for t in results.done(row).itertuples() if math.isfinite(t.figures.get(key, np.nan))
        ]
        for name, row in names.items()
    }
    sets = {tuple(sorted(t.by_volume.get(key, ()))) for row in trials.values() for t in row}
    volumes = sets.pop() if len(sets) == 1 else ()

    def scores(row: Row) -> Scores:
        return {
            t.settings.get("seed"): np.array(
                [t.by_volume[key][volume] for volume in volumes] or [t.figures[key]]
            )
            for t in trials[row.name]
        }

    return difference(*(_pooled([*map(scores, side)]) for side in zip(*pairs, strict=True)))


def cost(pairs: list[Pair], key: str) -> float:
    """How many times the memory, or the time, the first row of a pair takes."""
    ratios = [
        a[key] / b[key]
        for a, b in pairs
        if a[key] > 0 and b[key] > 0 and a.memory_kind == b.memory_kind
    ]
    if not ratios:
        return cost(pairs, STEP_TIME) if key == TRAINING else math.nan
    return geometric_mean(ratios)


def figures(gap: Difference, pairs: list[Pair]) -> dict[str, Any]:
    costs = cost(pairs, MEMORY), cost(pairs, TRAINING)
    return dict(zip(FIGURES, (gap.gain, *gap.interval, *costs), strict=True))


def _pooled(rows: list[Scores]) -> Scores:
    """Each seed's mean over the rows. Unless they all ran the same seeds, these count as one."""
    if any(row.keys() != rows[0].keys() for row in rows):
        return {-1: np.mean([np.mean([*row.values()], axis=0) for row in rows], axis=0)}
    return {seed: np.mean([row[seed] for row in rows], axis=0) for seed in rows[0]}


def _margin(sample: np.ndarray) -> float:
    """Half of Student's 95% interval for a mean."""
    count = len(sample)
    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, 0.975) * sample.std(ddof=1) / math.sqrt(count))

"""The paired difference of two rows' PSNR, its 95% interval, and what that allows to say.

Seeds and volumes are crossed random effects. The margin over seeds is Student's, from each seed's
mean gain, and that over volumes is Student's, from each volume's. The interval's margin is the
root of the sum of their squares (Banerjee's), which covers at least 95% whatever the two variances
are. Satterthwaite's degrees of freedom do not when there are few volumes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from unrollkit.study.report.names import Row
from unrollkit.study.report.results import Results
from unrollkit.study.report.words import signed

#: A row's PSNR on each volume, by seed. A method that has no seed has the one key None.
Scores = dict[int | None, np.ndarray]


class Difference(NamedTuple):
    #: The gain on each volume in dB, or only their mean if a record has no more.
    by_volume: np.ndarray
    #: The interval's half-width. NaN with one seed or one volume.
    margin: float
    one_seed: bool

    @property
    def gain(self) -> float:
        return float(self.by_volume.mean())

    @property
    def significant(self) -> bool:
        return abs(self.gain) - self.margin >= 0.005  # It leaves out zero as it is printed.

    @property
    def verdict(self) -> str:
        return ("better" if self.gain > 0 else "worse") if self.significant else "no verdict"

    @property
    def interval(self) -> str:
        if math.isnan(self.margin):
            return "none: one seed" if self.one_seed else "none: one score"
        return f"{signed(self.gain - self.margin)} to {signed(self.gain + self.margin)}"

    @property
    def ahead(self) -> str:
        """On how many volumes the first row is ahead, such as "5 of 6"."""
        return f"{(self.by_volume > 0).sum()} of {len(self.by_volume)}"

    @property
    def starred(self) -> str:
        return signed(self.gain) + "*" * (not self.significant)

    def sentence(self, first: str, second: str, volumes: str = "test") -> str:
        """Who beats whom, by how much, and how sure that is. The higher row is the subject."""
        if self.gain < 0:
            return self._replace(by_volume=-self.by_volume).sentence(second, first, volumes)
        lead = f" and is ahead on {self.ahead} {volumes} volumes"
        lead = lead if len(self.by_volume) > 1 else f" on the {volumes} set"
        above = f"{first} scores {self.gain:.2f} dB above {second}{lead}"
        if math.isnan(self.margin):
            basis = "one seed" if self.one_seed else "a single score"
            return f"{above}, but {basis} cannot tell whether that is chance."
        interval = f"(95% interval {self.interval})"
        if self.significant:
            return f"{first} beats {second} by {self.gain:.2f} dB {interval}{lead}."
        return f"{above}, but that may be chance {interval}."


def difference(first: Scores, second: Scores) -> Difference:
    """`first` less `second`. Seeds are paired if both rows ran the same ones."""
    by_volume = np.mean([*first.values()], axis=0) - np.mean([*second.values()], axis=0)
    seeded = [scores for scores in (first, second) if None not in scores]
    if seeded and first.keys() == second.keys():
        samples = [np.array([(first[seed] - second[seed]).mean() for seed in first])]
    else:
        samples = [np.mean([*scores.values()], axis=1) for scores in seeded]
    margin = math.hypot(*map(_margin, [*samples, by_volume]))
    return Difference(by_volume, margin, 1 in map(len, seeded))


def compare(results: Results, row: Row, other: Row, key: str = "psnr") -> Difference:
    """The difference of two rows of one problem that both have the figure `key`."""
    sides = [
        [t for t in results.done(one).itertuples() if math.isfinite(t.figures.get(key, math.nan))]
        for one in (row, other)
    ]
    sets = {tuple(sorted(trial.by_volume.get(key, ()))) for side in sides for trial in side}
    volumes = sets.pop() if len(sets) == 1 else ()
    first, second = (
        {
            t.settings.get("seed"): np.array(
                [t.by_volume[key][v] for v in volumes] or [t.figures[key]]
            )
            for t in side
        }
        for side in sides
    )
    return difference(first, second)


def _margin(sample: np.ndarray) -> float:
    """Half of Student's 95% interval for a mean."""
    count = len(sample)
    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, 0.975) * sample.std(ddof=1) / math.sqrt(count))

"""The paired difference of two cells' test PSNR, its 95% intervals, and what they allow to say.

Seeds and test volumes are crossed random effects. The margin over seeds is Student's, from each
seed's mean gain, and that over volumes is Student's, from each volume's. The margin over both is
the root of the sum of their squares (Banerjee's), which covers at least 95% whatever the two
variances are. Satterthwaite's degrees of freedom do not when there are few volumes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from unrollkit.study.report.cells import Cell, grouped
from unrollkit.study.report.words import counted, signed

#: A cell's PSNR on each test volume, by seed. A method that has no seed has the one key None.
Scores = dict[int | None, np.ndarray]


@dataclass(frozen=True)
class Difference:
    """A gain in dB with the half-widths of its intervals, each NaN if the data give none."""

    by_volume: np.ndarray
    #: For new seeds on these volumes. Zero if neither cell has a seed.
    seed_margin: float
    #: How many seeds each cell that has any ran.
    seeds: tuple[int, ...]
    #: How many test volumes there are. Without scores for each, `by_volume` is just their mean.
    volumes: int

    @property
    def gain(self) -> float:
        return float(self.by_volume.mean())

    @property
    def margin(self) -> float:
        """For new seeds and new volumes."""
        return math.hypot(self.seed_margin, _margin(self.by_volume))

    @property
    def general(self) -> bool:
        """Whether the cells differ on volumes like the test volumes."""
        return self._beyond(self.margin)

    @property
    def local(self) -> bool:
        """Whether they differ on the test volumes themselves, and none of those disagrees."""
        agree = bool((self.by_volume * self.gain > 0).all())
        return bool(self.seeds) and agree and self._beyond(self.seed_margin)

    @property
    def verdict(self) -> str:
        word = "better" if self.gain > 0 else "worse"
        return word if self.general else f"{word} on {self._these}" if self.local else "no verdict"

    @property
    def volume_range(self) -> str:
        return f"{signed(self.by_volume.min())} to {signed(self.by_volume.max())}"

    def interval(self, margin: float) -> str:
        return f"{signed(self.gain - margin)} to {signed(self.gain + margin)}"

    @property
    def sentence(self) -> str:
        """The gain, the verdict, and each interval with what it covers."""
        opening = f"{signed(self.gain)} dB, {self.verdict}"
        volumes = counted(self.volumes, "test volume")
        apart = len(self.by_volume) > 1
        if 1 in self.seeds:
            models = f"; 95% interval over {volumes}, for the models as trained: "
            models += self.interval(_margin(self.by_volume))
            return f"{opening} (one seed gives no spread{models * apart})."
        seeds = " and ".join(map(str, dict.fromkeys(self.seeds))) + " seeds"
        over_seeds = f"95% interval over {seeds}: {self.interval(self.seed_margin)}"
        if not apart:
            why = "there is only one" if self.volumes == 1 else "their scores were not kept apart"
            if not self.seeds:
                return f"{opening} (no seed, and no spread over test volumes: {why})."
            return f"{opening} ({over_seeds}). It does not cover other volumes: {why}."
        both = f"{seeds} and {volumes}" if self.seeds else volumes
        over_both = f"95% interval over {both}: {self.interval(self.margin)}"
        if self.local and not self.general:
            return f"{opening} ({over_seeds}). No verdict for other volumes ({over_both})."
        return f"{opening} ({over_both}; by volume {self.volume_range})."

    @property
    def _these(self) -> str:
        return "this test volume" if self.volumes == 1 else f"these {self.volumes} test volumes"

    def _beyond(self, margin: float) -> bool:
        return abs(self.gain) - margin >= 0.005  # the interval leaves out zero as it is printed


def difference(first: Scores, second: Scores, volumes: int | None = None) -> Difference:
    """`first` less `second`. Seeds are paired if both cells ran the same ones."""
    by_volume = np.mean([*first.values()], axis=0) - np.mean([*second.values()], axis=0)
    seeded = [scores for scores in (first, second) if None not in scores]
    if seeded and first.keys() == second.keys():
        samples = [[(first[seed] - second[seed]).mean() for seed in first]]
    else:
        samples = [[row.mean() for row in scores.values()] for scores in seeded]
    margin = math.hypot(*(_margin(np.array(sample)) for sample in samples))
    return Difference(by_volume, margin, tuple(map(len, seeded)), volumes or len(by_volume))


def compare(cell: Cell, other: Cell) -> Difference:
    """The difference of two cells of one problem that both have a test PSNR."""
    sides = [
        {
            trial.settings.get("seed"): trial.record
            for trial in each.done
            if trial.record and math.isfinite(trial.figures.get("psnr", math.nan))
        }
        for each in (cell, other)
    ]
    records = [record for side in sides for record in side.values()]
    scans = {frozenset((s["volume"], s["sampling"]) for s in record.scores) for record in records}
    if len(scans) > 1 or not records[0].scores:
        means = ({seed: np.array([r.psnr]) for seed, r in side.items()} for side in sides)
        return difference(next(means), next(means), len(records[0].split["test"]))
    scores = ({seed: _by_volume(r.scores) for seed, r in side.items()} for side in sides)
    return difference(next(scores), next(scores))


def _by_volume(scores: list[dict]) -> np.ndarray:
    """A volume's samplings show the same object, so together they count once."""
    volumes = grouped(scores, lambda scan: scan["volume"])
    return np.array([np.mean([scan["psnr"] for scan in volumes[name]]) for name in sorted(volumes)])


def _margin(sample: np.ndarray) -> float:
    """Half of Student's 95% interval for a mean."""
    count = len(sample)
    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, 0.975) * sample.std(ddof=1) / math.sqrt(count))

"""Cells: the trials that differ in nothing but the seed, and which of them validation picks."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from unrollkit.files import digest
from unrollkit.study.report.saved import FORECAST, MEMORY, Study, Trial, of_problem
from unrollkit.study.report.words import plain

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


@dataclass(eq=False)
class Cell:
    trials: list[Trial]
    #: As text by key: the settings that tell this cell from others, and its problem from others.
    details: dict[str, str] = field(default_factory=dict)
    problem_details: dict[str, str] = field(default_factory=dict)
    on_front: bool = False
    #: Whether validation picks it among the cells of its problem.
    wins: bool = False
    #: The place of its method among those that train.
    hue: int = 0

    def __post_init__(self) -> None:
        first = self.trials[0]
        self.settings = _without_seed(first)
        self.method: str = self.settings["method"]
        self.parts = self.method, self.settings.get("network.factory")
        self.label = plain(first.label)
        #: The cost of training is the subject of a study. Cells without it are references.
        self.trained = first.traits.trains
        self.seeded = "seed" in first.settings
        #: Equal for cells that are scored on the same scans in the same way.
        self.problem = digest(
            {k: v for k, v in self.settings.items() if of_problem(k) and k != "data.path"}
        )
        self.dims = next((trial.dims for trial in self.trials if trial.dims), None)
        self.memory_kind = next((t.memory_kind for t in self.trials if t.memory_kind), None)
        self.family = plain(first.traits.label) + (f" {self.dims}D" if self.dims else "")
        self.done = [trial for trial in self.trials if trial.status == "done"]
        #: `done` if any seed is; otherwise how the first seed to end has ended.
        self.status = (self.done or [t for t in self.trials if t.record] or self.trials)[0].status

    @property
    def name(self) -> str:
        return self.name_without()

    @property
    def problem_name(self) -> str:
        return ", ".join(self.problem_details.values())

    def name_without(self, *keys: str) -> str:
        """The name that is left when the settings `keys` are shown in another way."""
        details = self.details | self.problem_details
        return ", ".join(
            [self.label or self.family, *(details[k] for k in details if k not in keys)]
        )

    @cached_property
    def _stats(self) -> tuple[dict[Any, float], dict[Any, float]]:
        """Over the seeds that are done. A forecast also holds for those that are not."""
        rows = [
            t.figures if t.status == "done" else {FORECAST: t.figures.get(FORECAST)}
            for t in self.trials
        ]
        frame = pd.DataFrame(rows, dtype=float).replace([math.inf, -math.inf], math.nan)
        return frame.mean().to_dict(), frame.std().to_dict()

    def mean(self, key: str) -> float:
        """The mean of a figure, or NaN without one."""
        return self._stats[0].get(key, math.nan)

    def spread(self, key: str) -> float:
        """The sample standard deviation of a figure, or NaN without two seeds."""
        return self._stats[1].get(key, math.nan)

    def has(self, key: str) -> bool:
        return not math.isnan(self.mean(key))

    def text(self, key: str, digits: int = 2) -> str:
        """Such as "27.84 ± 0.07"."""
        values = (self.mean(key), self.spread(key))
        return " ± ".join(f"{value:.{digits}f}" for value in values if not math.isnan(value))


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """The items by key, both in their first order."""
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_problem(cells: Iterable[Cell]) -> list[list[Cell]]:
    return list(grouped(cells, lambda cell: cell.problem).values())


def picks(cells: Iterable[Cell], key: Callable[[Cell], Hashable]) -> list[Cell]:
    """Of each problem and each value of `key`, the finished cell that validation picks."""
    groups = grouped((cell for cell in cells if cell.done), lambda c: (c.problem, key(c)))
    return [min(group, key=_rank) for group in groups.values()]


def memory_kinds(cells: Iterable[Cell]) -> list[str]:
    return sorted({cell.memory_kind for cell in cells if cell.memory_kind})


def fits(cell: Cell, study: Study) -> bool:
    """Whether a cell keeps to the budget, as one that does not train always does."""
    return not cell.mean(MEMORY) > (study.budget_bytes or math.inf)


def make_cells(study: Study) -> list[Cell]:
    """Group a study's trials, and mark the winners and the front. The cells have no details yet."""
    cells: list[Cell] = []
    for trials in grouped(study.trials, lambda t: (t.label, digest(_without_seed(t)))).values():
        unique = {trial.trial_id: trial for trial in trials}.values()
        # Seeds whose memory was measured in different ways are not averaged either.
        usual = next((trial.memory_kind for trial in unique if trial.memory_kind), None)
        parts: dict[str | None, list[Trial]] = {}
        for trial in unique:
            parts.setdefault(trial.memory_kind or usual, []).append(trial)
        cells += map(Cell, parts.values())
    eligible = [cell for cell in cells if cell.has("val_psnr") and fits(cell, study)]
    for cell in picks((cell for cell in eligible if cell.has("psnr")), lambda _: None):
        cell.wins = True
    trained = [cell for cell in eligible if cell.trained]
    for group in grouped(trained, lambda cell: (cell.memory_kind, cell.problem)).values():
        for index in pareto_front([(cell.mean(MEMORY), cell.mean("val_psnr")) for cell in group]):
            group[index].on_front = True
    # By their number of settings, methods keep their colours whatever order a study lists them in.
    elaborate = sorted(cells, key=lambda cell: -len(cell.settings))
    methods = list(dict.fromkeys(cell.method for cell in elaborate if cell.trained))
    for cell in cells:
        cell.hue = methods.index(cell.method) if cell.trained else 0
    return _ordered(cells, study)


def pareto_front(points: Sequence[tuple[float, float]]) -> list[int]:
    """The indices of the (memory, val_psnr) points that no other point beats, by rising memory.

    A point is beaten by one that needs no more memory, scores no less, and differs from it.
    Points with a value that is not finite are left out.
    """
    finite = [i for i, point in enumerate(points) if all(map(math.isfinite, point))]
    front: list[int] = []
    for i in sorted(finite, key=lambda i: (points[i][0], -points[i][1])):
        if not front or points[i][1] > points[front[-1]][1] or points[i] == points[front[-1]]:
            front.append(i)
    return front


def _ordered(cells: list[Cell], study: Study) -> list[Cell]:
    """Problem by problem, with the references first."""
    methods = list(dict.fromkeys(cell.method for cell in cells))

    def place(cell: Cell) -> tuple[float, ...]:
        if study.kind.ranked:
            return (_rank(cell),)
        if cell.label:
            return (len(methods),)
        if study.kind.pairs == "changes":  # as in the paper, from the standard network to both
            partitioned = cell.settings.get("patch") != "full"
            return methods.index(cell.method), partitioned, cell.settings.get("approximation", 0)
        return methods.index(cell.method), cell.dims or 0

    groups = (sorted(group, key=lambda c: (c.trained, place(c))) for group in by_problem(cells))
    return [cell for group in groups for cell in group]


def _rank(cell: Cell) -> float:
    return -cell.mean("val_psnr") if cell.has("val_psnr") else math.inf


def _without_seed(trial: Trial) -> dict[str, Any]:
    return {key: value for key, value in trial.settings.items() if key != "seed"}

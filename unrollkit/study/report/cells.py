"""Cells: the trials that differ in nothing but the seed, and the names that tell cells apart."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from unrollkit.files import digest
from unrollkit.study.report.saved import Study, Trial
from unrollkit.study.report.words import memory_name, method_name, plain, setting_text

#: The methods whose training cost is the subject of a study. The others are references.
TRAINED = ("unrolled", "postprocess")

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


@dataclass(frozen=True)
class Stat:
    """The mean over seeds, and their sample standard deviation if there are several."""

    mean: float
    spread: float | None

    def text(self, digits: int) -> str:
        spread = "" if self.spread is None else f" ± {self.spread:.{digits}f}"
        return f"{self.mean:.{digits}f}{spread}"


@dataclass(eq=False)
class Cell:
    trials: list[Trial]
    #: The settings that tell this cell from the others, as text by key.
    details: dict[str, str] = field(default_factory=dict)
    on_front: bool = False

    @property
    def settings(self) -> dict[str, Any]:
        return _without_seed(self.trials[0].settings)

    @property
    def method(self) -> str:
        return str(self.trials[0].settings["method"])

    @property
    def label(self) -> str:
        return plain(self.trials[0].label)

    @property
    def trained(self) -> bool:
        return self.method in TRAINED

    @property
    def seeded(self) -> bool:
        """Whether another seed would give another result."""
        return "seed" in self.trials[0].settings

    @cached_property
    def problem(self) -> str:
        """Equal for cells that are scored on the same scans in the same way."""
        groups = ("data", "protocol", "modality")
        return digest({k: v for k, v in self.settings.items() if k.partition(".")[0] in groups})

    @property
    def dims(self) -> int | None:
        return next((trial.dims for trial in self.trials if trial.dims), None)

    @property
    def memory_kind(self) -> str | None:
        return next((trial.memory_kind for trial in self.trials if trial.memory_kind), None)

    @cached_property
    def done(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.status == "done"]

    @property
    def status(self) -> str:
        """`done` if any seed is; otherwise how the first seed to end has ended."""
        ended = self.done or [trial for trial in self.trials if trial.record] or self.trials
        return ended[0].status

    @property
    def family(self) -> str:
        return method_name(self.method) + (f" {self.dims}D" if self.dims else "")

    @property
    def name(self) -> str:
        return self.name_without()

    def name_without(self, *keys: str) -> str:
        """The name that is left when a figure shows the settings `keys` in another way."""
        details = [text for key, text in self.details.items() if key not in keys]
        return ", ".join([self.label or self.family, *details])

    def stat(self, key: str) -> Stat | None:
        """A figure over the seeds that are done. A forecast also holds for those that are not."""
        trials = self.trials if key == "forecast_memory_bytes" else self.done
        values = [trial.figures.get(key, math.nan) for trial in trials]
        values = [value for value in values if math.isfinite(value)]
        if not values:
            return None
        return Stat(statistics.fmean(values), statistics.stdev(values) if values[1:] else None)

    def mean(self, key: str) -> float:
        """The mean of a figure, or NaN without one."""
        stat = self.stat(key)
        return stat.mean if stat else math.nan

    def has(self, *keys: str) -> bool:
        return all(self.stat(key) for key in keys)


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """The items by key, both in their first order."""
    groups: dict[K, list[T]] = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def best(cells: Iterable[Cell]) -> Cell | None:
    """The cell with the highest validation PSNR. A lone cell needs no score to be chosen."""
    done = [cell for cell in cells if cell.done]
    if len(done) == 1:
        return done[0]
    scored = [cell for cell in done if cell.has("val_psnr")]
    return max(scored, key=lambda cell: cell.mean("val_psnr"), default=None)


def memory_kinds(cells: Iterable[Cell]) -> list[str]:
    return sorted({cell.memory_kind for cell in cells if cell.memory_kind})


def make_cells(study: Study) -> list[Cell]:
    """Group a study's trials and name the groups. The references come first."""
    cells = []
    for trials in grouped(study.trials, _cell_key).values():
        unique = {trial.trial_id: trial for trial in trials}.values()
        # Seeds whose memory was measured in different ways are not averaged either.
        usual = next((trial.memory_kind for trial in unique if trial.memory_kind), None)
        parts = defaultdict(list)
        for trial in unique:
            parts[trial.memory_kind or usual].append(trial)
        cells += [Cell(part) for part in parts.values()]
    _describe(cells, study)
    return _ordered(cells, study.kind)


def _ordered(cells: list[Cell], kind: str) -> list[Cell]:
    methods = list(dict.fromkeys(cell.method for cell in cells))

    def place(cell: Cell) -> tuple[float, ...]:
        if kind == "search":
            return (-cell.mean("val_psnr") if cell.has("val_psnr") else math.inf,)
        if cell.label:
            return (len(methods),)
        if kind == "ablation":  # as in the paper, from the standard network to both changes
            partitioned = cell.settings.get("patch") != "full"
            return methods.index(cell.method), partitioned, cell.settings.get("approximation", 0)
        return methods.index(cell.method), cell.dims or 0

    return sorted(cells, key=lambda cell: (cell.trained, place(cell)))


def _without_seed(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key != "seed"}


def _cell_key(trial: Trial) -> tuple[str, str]:
    return trial.label, digest(_without_seed(trial.settings))


def _varies(cells: Sequence[Cell], key: str) -> bool:
    values = (cell.trials[0].settings for cell in cells)
    return len({repr(settings[key]) for settings in values if key in settings}) > 1


def _describe(cells: list[Cell], study: Study) -> None:
    """Give each cell its patch, the swept settings, and any other that its name needs."""
    axes = [key for key in study.axes if key not in ("method", "patch")]
    unlabelled = [cell for cell in cells if not cell.label]
    for (label, _), group in grouped(cells, lambda c: (c.label, c.label or c.method)).items():
        if label:
            keys = [key for key in ("method", "patch", *axes) if _varies(group, key)]
        else:
            keys = ["patch", *(key for key in axes if _varies(unlabelled, key))]
        for key in keys:
            values = [cell.settings[key] for cell in group if key in cell.settings]
            # Rounding must not make two values read alike.
            rounded = len({setting_text(key, v) for v in values}) == len(set(map(repr, values)))
            for cell in group:
                _add_detail(cell, key, rounded)
        for namesakes in grouped(group, lambda cell: cell.name).values():
            _separate(namesakes)
    if study.kind == "ablation":
        for cell in cells:
            if cell.trained and (patch := cell.details.get("patch")):
                whole = patch == "full"
                cell.details["patch"] = "no partitioning" if whole else f"partitioned {patch}"


def _add_detail(cell: Cell, key: str, rounded: bool) -> None:
    if key in cell.settings:
        cell.details[key] = setting_text(key, cell.settings[key], rounded=rounded)


def _separate(namesakes: list[Cell]) -> None:
    """Add settings to the names of these cells, one at a time, until no two are alike."""
    if len(namesakes) == 1:
        return
    for key in dict.fromkeys(key for cell in namesakes for key in cell.settings):
        parts: dict[str, list[Cell]] = defaultdict(list)
        for cell in namesakes:
            parts[repr(cell.settings.get(key, ...))].append(cell)
        if len(parts) > 1:
            for part in parts.values():
                for cell in part:
                    _add_detail(cell, key, rounded=False)
                _separate(part)
            return
    for cell in namesakes:
        cell.details["memory_kind"] = memory_name(cell.memory_kind)

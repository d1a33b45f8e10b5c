"""A study as it lies on disk: `study.json` and the records of its trials."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.files import check_version, read_json
from unrollkit.training.record import FIGURES, Record

FORMAT_VERSION = 1
STUDY_FILE = "study.json"
PLOT_KINDS = (
    "tradeoff", "axis", "dimensions", "ablation", "recipe", "memory", "baselines", "search",
)  # fmt: skip
UNFINISHED = "unfinished"

_SCORE = re.compile(r"(psnr|ssim)(?:_(\d+_views|R\d+(?:\.\d+)?))?")


@dataclass(frozen=True)
class Trial:
    """One entry of `study.json`, with its record if the trial has ended."""

    trial_id: str
    folder: Path
    settings: dict[str, Any]
    status: str
    reason: str
    label: str
    mlflow_run_id: str | None
    record: Record | None
    #: The study's own memory forecast, which a trial that never ran has too.
    forecast: int | None

    @property
    def dims(self) -> int | None:
        """Whether the network is 2D or 3D; before the trial ends, only its patch tells."""
        if self.record:
            return self.record.dims
        if "patch" not in self.settings:
            return None
        return 2 if self.settings["patch"].count("x") == 1 else 3

    @property
    def memory_kind(self) -> str | None:
        return self.record.memory_kind if self.record else None

    @cached_property
    def figures(self) -> dict[str, float]:
        """What was measured, by column name. Only a trial that is done has test scores."""
        figures: dict[str, Any] = {}
        if self.record:
            figures = {**self.record.metrics, **{key: getattr(self.record, key) for key in FIGURES}}
        figures["forecast_memory_bytes"] = figures.get("forecast_memory_bytes") or self.forecast
        return {
            key: value
            for key, value in figures.items()
            if value is not None
            and not math.isnan(value)
            and (self.status == "done" or not _SCORE.fullmatch(key))
        }


@dataclass(frozen=True)
class Study:
    name: str
    description: str
    preset: str
    command: list[str]
    axes: list[str]
    kind: str
    #: The setting along the horizontal axis of an `axis` plot.
    x: str | None
    split: dict[str, list[str]]
    budget_bytes: int | None
    trials: list[Trial]

    @property
    def title(self) -> str:
        """The name, the preset, and the data if the command names any."""
        data = [Path(word).name for flag, word in pairwise(self.command) if flag == "--data"]
        return f"{self.name} ({' on '.join([self.preset, *data])})"

    @property
    def records(self) -> list[Record]:
        """The records of the trials that are done."""
        return [trial.record for trial in self.trials if trial.record and trial.status == "done"]

    @property
    def samplings(self) -> list[str]:
        """The view counts (`30_views`) or rates (`R5`) that have scores, by their number."""
        matches = (_SCORE.fullmatch(key) for record in self.records for key in record.metrics)
        found = {match[2] for match in matches if match and match[2]}
        return sorted(found, key=lambda name: float(name.lstrip("R").removesuffix("_views")))


def load_study(folder: Path) -> Study:
    """Read a study's folder, and the trial folders beside it."""
    folder = folder.absolute()
    path = folder / STUDY_FILE
    if not path.is_file():
        studies = sorted(str(file.parent) for file in folder.glob(f"*/{STUDY_FILE}"))
        choices = f"Studies in it: {', '.join(studies)}." if studies else "Give OUT/NAME."
        raise UnrollkitError(f"{folder} is not a study's folder: it has no {STUDY_FILE}. {choices}")
    try:
        stored = read_json(path)
        check_version(path, stored["format_version"], FORMAT_VERSION)
        return _parse(stored, folder.resolve().parent / "trials")
    except UnrollkitError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UnrollkitError(
            f"{path} is damaged ({type(error).__name__}: {error}). Run the study again to "
            "rewrite it; its finished trials are reused."
        ) from error


def _parse(stored: dict[str, Any], trials_folder: Path) -> Study:
    plot = stored["plot"]
    if plot["kind"] not in PLOT_KINDS:
        raise ValueError(f"plot kind {plot['kind']!r} is none of {', '.join(PLOT_KINDS)}")
    return Study(
        name=stored["name"],
        description=stored.get("description") or "",
        preset=stored["preset"],
        command=stored["command"],
        axes=stored["axes"],
        kind=plot["kind"],
        x=plot.get("x"),
        split=stored["split"],
        budget_bytes=stored.get("budget_bytes"),
        trials=[_trial(entry, trials_folder) for entry in stored["trials"]],
    )


def _trial(entry: dict[str, Any], trials_folder: Path) -> Trial:
    folder = trials_folder / entry["trial_id"]
    reason = entry.get("reason") or ""
    try:
        record = Record.load(folder)
    except UnrollkitError as error:  # one damaged result should not hide the others
        record, reason = None, str(error)
    status: str = record.status if record else UNFINISHED
    # The study's verdict stands, but it cannot make a trial done, and a failure that it saw
    # is over once another study has finished the same trial.
    verdict = entry.get("status")
    if verdict in ("pruned", "skipped") or (
        verdict in ("failed", "out_of_memory") and status != "done"
    ):
        status = verdict
    elif verdict in ("waiting", "running") and status != "done":
        record, status, reason = None, UNFINISHED, ""  # the record is of an earlier attempt
    if record and status == record.status:
        reason = record.reason if status == "done" else record.reason or reason
    return Trial(
        trial_id=entry["trial_id"],
        folder=folder,
        settings=entry["settings"],
        status=status,
        reason=reason,
        label=entry.get("label") or "",
        mlflow_run_id=entry.get("mlflow_run_id"),
        record=record,
        forecast=entry.get("forecast_memory_bytes"),
    )

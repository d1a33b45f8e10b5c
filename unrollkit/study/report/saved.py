"""A study as it lies on disk: `study.json` and the records of its trials."""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.files import check_version, read_json
from unrollkit.settings.parts import Traits, method_traits
from unrollkit.study.report.kinds import KINDS
from unrollkit.training.record import FIGURES, Record

FORMAT_VERSION = 2
STUDY_FILE = "study.json"
PLOT_KINDS = tuple(KINDS)
UNFINISHED = "unfinished"
MEMORY, FORECAST, STEP_TIME = "peak_memory_bytes", "forecast_memory_bytes", "seconds_per_step"
FINGERPRINT = "data_fingerprint"


def of_problem(key: str) -> bool:
    """Whether a setting bears on which scans are scored, or on how."""
    key = f"{key.removeprefix('code.')}."
    groups = ("data.", "modality.", "protocol.", "operator.factory.", "operator.options.")
    named = key.startswith(groups) or key in ("operator.", f"{FINGERPRINT}.")
    return named and not key.startswith(("data.generated.", "data.cropped."))


class Trial:
    """One entry of `study.json`, with its record if the trial has ended."""

    def __init__(self, entry: dict[str, Any], trials_folder: Path) -> None:
        self.trial_id: str = entry["trial_id"]
        self.folder = trials_folder / self.trial_id
        self.label: str = entry.get("label") or ""
        self.mlflow_run_id: str | None = entry.get("mlflow_run_id")
        self.record, self.status, self.reason = _outcome(entry, self.folder)
        record = self.record
        fingerprint = entry.get(FINGERPRINT) or (record and record.data_fingerprint)
        data = {"data.path": entry.get("data_path"), FINGERPRINT: fingerprint}
        #: All that sets the trial apart, its data's path and fingerprint included.
        self.settings: dict[str, Any] = entry["settings"] | entry.get("shown_settings", {})
        self.settings |= {key: value for key, value in data.items() if value}
        label, trains = method_traits(self.settings["method"])
        self.traits = Traits(entry.get("method_label") or label, entry.get("trains", trains))
        patch = self.settings.get("patch")  # before the trial ends, only this tells 2D from 3D
        self.dims = record.dims if record else patch and (2 if patch.count("x") == 1 else 3)
        self.memory_kind: str | None = record.memory_kind if record else None
        figures = record.metrics | {key: getattr(record, key) for key in FIGURES} if record else {}
        # A trial that never ran has the study's own forecast.
        figures[FORECAST] = figures.get(FORECAST) or entry.get(FORECAST)
        #: What was measured, by column name. Only a trial that is done has test scores.
        self.figures: dict[str, float] = {
            key: value
            for key, value in figures.items()
            if value is not None
            and not math.isnan(value)
            and (self.status == "done" or key.partition("_")[0] not in ("psnr", "ssim"))
        }


class Study:
    def __init__(self, stored: dict[str, Any], trials_folder: Path) -> None:
        plot = stored["plot"]
        if plot["kind"] not in KINDS:
            raise ValueError(f"plot kind {plot['kind']!r} is none of {', '.join(KINDS)}")
        self.kind = KINDS[plot["kind"]]
        #: The setting along the horizontal axis of an `axis` plot.
        self.x: str = plot.get("x") or ""
        self.name: str = stored["name"]
        self.description: str = stored.get("description") or ""
        self.preset: str = stored["preset"]
        self.command: list[str] = stored["command"]
        self.axes: list[str] = stored["axes"]
        self.split: dict[str, list[str]] = stored["split"]
        #: The version of unrollkit's code that last ran the study.
        self.code: str | None = stored.get("code")
        self.budget_bytes: int | None = stored.get("budget_bytes")
        self.trials = [Trial(entry, trials_folder) for entry in stored["trials"]]
        _infer_data(self.trials)
        data = [Path(word).name for flag, word in pairwise(self.command) if flag == "--data"]
        self.title = f"{self.name} ({' on '.join([self.preset, *data])})"
        done = {t.trial_id: t.record for t in self.trials if t.record and t.status == "done"}
        #: The records of the trials that are done.
        self.records = list(done.values())
        keys = dict.fromkeys(key for record in self.records for key in record.metrics)
        #: The labels that have scores, such as `30_views` or `R5`, by their numbers.
        self.samplings = [key[5:] for key in keys if key.startswith("psnr_") and key[5:]]
        self.samplings.sort(key=lambda name: [*map(float, re.findall(r"\d+\.?\d*", name))])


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
        return Study(stored, folder.resolve().parent / "trials")
    except UnrollkitError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UnrollkitError(
            f"{path} is damaged ({type(error).__name__}: {error}). Run the study again to "
            "rewrite it; its finished trials are reused."
        ) from error


def _infer_data(trials: list[Trial]) -> None:
    """In version 1 only a record names its data. A trial without one has that of its like."""

    def problem(trial: Trial) -> dict[str, Any]:
        return {k: v for k, v in trial.settings.items() if of_problem(k) and k != FINGERPRINT}

    known = [(problem(t), t.settings[FINGERPRINT]) for t in trials if FINGERPRINT in t.settings]
    for trial in trials:
        if FINGERPRINT not in trial.settings:
            own = problem(trial)
            found = {fingerprint for other, fingerprint in known if other == own}
            trial.settings[FINGERPRINT] = found.pop() if len(found) == 1 else "unknown"


def _outcome(entry: dict[str, Any], folder: Path) -> tuple[Record | None, str, str]:
    """A trial's record, its status and the reason for that."""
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
    return record, status, reason

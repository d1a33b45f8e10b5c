"""A study as it lies on disk: `study.json` and the records of its trials. None of its code runs."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.settings.parts import method_traits
from unrollkit.stored.studies import STUDY_FILE, code_of, name_the_data, refuse_mixing, saved_study
from unrollkit.training.record import FIGURES, INVERSE_CRIME, External, Record

MEMORY, FORECAST, STEP_TIME = "peak_memory_bytes", "forecast_memory_bytes", "seconds_per_step"
EXTERNAL, TRAINING, FINGERPRINT = "external_psnr", "train_seconds", "data_fingerprint"
_AS_RECORDED = ("status", "reason", "protocol", "hardware", "versions")
_PAIRED = ("psnr", "ssim", "start_psnr", "start_ssim")


def of_problem(key: str) -> bool:
    """Whether a setting bears on which scans are scored, or on how."""
    key = f"{key.removeprefix('code.')}."
    groups = ("data.", "modality.", "protocol.", "operator.factory.", "operator.options.")
    named = key.startswith(groups) or key in ("operator.", f"{FINGERPRINT}.")
    return named and not key.startswith(("data.generated.", "data.cropped.", "data.zoomed."))


def read_study(folder: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The content of `study.json`, and each of its trials joined with its record."""
    path = folder.absolute() / STUDY_FILE
    if not path.is_file():
        studies = sorted(str(file.parent) for file in path.parent.glob(f"*/{STUDY_FILE}"))
        choices = f"Studies in it: {', '.join(studies)}." if studies else "Give OUT/NAME."
        raise UnrollkitError(f"{folder} is not a study's folder: it has no {STUDY_FILE}. {choices}")
    study = saved_study(path.parent)
    shared, root = {"external_key": study.get("external_key")}, folder.resolve().parent / "trials"
    trials = [_trial(shared | entry, root / entry["trial_id"]) for entry in study.pop("trials")]
    done = [code_of(trial["versions"]) for trial in trials if trial["status"] == "done"]
    refuse_mixing(set().union(*done), study)
    name_the_data([trial["settings"] for trial in trials], of_problem)
    return study, trials


def _trial(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    record, key = _outcome(entry, folder), entry["external_key"]
    done = record.status == "done"
    external = record.external.get(key, External("")) if done else External("")
    data = {"data.path": entry.get("data_path")}
    data[FINGERPRINT] = entry.get(FINGERPRINT) or record.data_fingerprint
    settings = entry["settings"] | entry.get("shown_settings", {})
    settings |= {name: value for name, value in data.items() if value}
    label, trains = method_traits(settings["method"])
    trains = entry.get("trains", trains)
    figures = record.metrics | {name: getattr(record, name) for name in FIGURES}
    figures |= record.external_figures(key if done else None)
    figures[FORECAST] = figures[FORECAST] or entry.get(FORECAST)
    notes = [*record.notes, *external.notes]
    notes += [f"It has no external score: {external.error}"] if external.error else []
    notes += [INVERSE_CRIME] if record.inverse_crime or settings["modality"] == "custom" else []
    scans = {"test": record.scores if done else [], "external": external.scores}
    return {name: getattr(record, name) for name in _AS_RECORDED} | {
        "trial_id": entry["trial_id"],
        "label": entry.get("label") or "",
        "mlflow_run_id": entry.get("mlflow_run_id") or "",
        "method_label": entry.get("method_label") or label,
        "trains": trains,
        "equal": ("voxels" if settings.get("voxels") else "steps") if trains else "",
        "dims": record.dims or 0,
        "memory_kind": record.memory_kind or "",
        "notes": list(dict.fromkeys(notes)),
        "external_set": external.name,
        "settings": settings,
        "figures": {
            name: value
            for name, value in figures.items()
            if value is not None and not math.isnan(value)
            if done or not name.startswith(("psnr", "ssim", "start_"))
        },
        "by_volume": {key: _by_volume(scans["test"], key) for key in _PAIRED}
        | {EXTERNAL: _by_volume(scans["external"], "psnr")},
        "scans": [scan | {"split": split} for split in scans for scan in scans[split]],
        "folder": folder,
    }


def _outcome(entry: dict[str, Any], folder: Path) -> Record:
    """The trial's record, or an empty one, with the status that it has in this study."""
    reason, stated = entry.get("reason") or "", entry.get("status")
    try:
        record = Record.load(folder)
    except UnrollkitError as error:  # One damaged result should not hide the others.
        record, reason = None, str(error)
    done = record is not None and record.status == "done"
    if stated in ("waiting", "running") and not done:  # Any record is of an earlier attempt.
        record, reason = None, ""
    if record is None:
        patch = entry["settings"].get("patch")
        dims = patch and (2 if patch.count("x") == 1 else 3)
        record = Record("", "unfinished", {}, dims, "", {}, reason)  # type: ignore[arg-type]
    # A failure that this study saw is over once another study has finished the same trial.
    if stated in ("pruned", "skipped") or (stated in ("failed", "out_of_memory") and not done):
        record.reason = (record.reason if record.status == stated else "") or reason
        record.status = stated
    return record


def _by_volume(scans: list[dict[str, Any]], score: str) -> dict[str, float]:
    """A volume's samplings show the same object, so together they count once."""
    values = defaultdict(list)
    for scan in scans:
        if score in scan:
            values[scan["volume"]].append(scan[score])
    return {volume: fmean(scores) for volume, scores in values.items()}

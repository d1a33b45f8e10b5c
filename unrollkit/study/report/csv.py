"""`results.csv`, with one row per trial, and `scores.csv`, with one per trial and test scan."""

import csv
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from unrollkit.files import atomic_path
from unrollkit.study.report.cells import Cell, grouped, make_cells
from unrollkit.study.report.saved import Study, load_study, of_problem
from unrollkit.study.report.words import value_text

RESULTS_FILE, SCORES_FILE = "results.csv", "scores.csv"
#: The columns that every study has, with their types.
_FIRST = {
    "trial_id": "string", "status": "string", "method": "string", "dims": "Int64",
    "patch": "string", "unroll_depth": "Int64", "approximation": "boolean", "seed": "Int64",
    "psnr": "float64", "ssim": "float64", "val_psnr": "float64", "peak_memory_bytes": "Int64",
    "memory_kind": "string", "forecast_memory_bytes": "Int64", "seconds_per_step": "float64",
    "mlflow_run_id": "string",
}  # fmt: skip
_LAST = dict.fromkeys(("label", "on_front", "notes", "protocol", "reason"), "string")
_LAST["on_front"] = "boolean"
_TYPES = {"integer": "Int64", "boolean": "boolean"}
_TYPES |= dict.fromkeys(("floating", "mixed-integer-float", "empty"), "float64")


def results_frame(folder: Path) -> pd.DataFrame:
    """The rows and columns of a study's `results.csv`, typed. An empty cell is a missing value."""
    study = load_study(Path(folder))
    columns, rows = _results(study, make_cells(study))
    frame = {}
    for column in columns:
        values = [None if row.get(column) == "" else row.get(column) for row in rows]
        dtype = (_FIRST | _LAST).get(column) or _TYPES.get(infer_dtype(values), "string")
        if dtype == "string":  # lists too, as `--set` takes them
            values = [None if value is None else value_text(value) for value in values]
        frame[column] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(frame)


def write_results(study: Study, cells: Sequence[Cell], folder: Path) -> Path:
    return write_csv(folder / RESULTS_FILE, *_results(study, cells))


def write_scores(study: Study, folder: Path) -> Path:
    rows = [{"trial_id": r.trial_id, **scan} for r in study.records for scan in r.scores]
    return write_csv(folder / SCORES_FILE, ("trial_id", "volume", "sampling", "psnr", "ssim"), rows)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Path:
    """Write the given columns of each row. What a row lacks is an empty cell."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_field, columns))
        writer.writerows([_field(row.get(column)) for column in columns] for row in rows)
    return path


def _field(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    text = value_text(value)
    # A spreadsheet would run such text as a formula; after an apostrophe it stays text.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _results(study: Study, cells: Sequence[Cell]) -> tuple[list[str], list[dict[str, Any]]]:
    front = {trial.trial_id for cell in cells if cell.on_front for trial in cell.done}
    rows = []
    for same in grouped(study.trials, lambda trial: trial.trial_id).values():
        trial, record = same[0], same[0].record
        rows.append(
            {
                **trial.settings,
                **trial.figures,
                "trial_id": trial.trial_id,
                "status": trial.status,
                "dims": trial.dims,
                "memory_kind": trial.memory_kind,
                "mlflow_run_id": trial.mlflow_run_id,
                "label": "; ".join(dict.fromkeys(each.label for each in same if each.label)),
                "on_front": trial.trial_id in front,
                "notes": " ".join(record.notes) if record else None,
                "protocol": record.protocol if record else None,
                "reason": trial.reason,
            }
        )
    # Every setting that varies within a method or between problems, whether it was swept or not.
    values = {
        (k, "" if of_problem(k) else c.method, repr(v))
        for c in cells
        for k, v in c.settings.items()
    }
    varied = {key for (key, _), count in Counter(v[:2] for v in values).items() if count > 1}
    columns = [
        *_FIRST,
        *study.axes,
        *sorted(varied),
        *(f"{score}_{sampling}" for score in ("psnr", "ssim") for sampling in study.samplings),
        *sorted({key for trial in study.trials for key in trial.figures}),
        *_LAST,
    ]
    return list(dict.fromkeys(columns)), rows

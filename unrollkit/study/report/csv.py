"""The CSV files: a line for each trial, and one for each scored scan."""

from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from unrollkit.files import atomic_path
from unrollkit.study.report.names import each
from unrollkit.study.report.results import START, Results, load_results
from unrollkit.study.report.saved import EXTERNAL, of_problem
from unrollkit.study.report.words import value_text, without_folders

RESULTS_FILE, SCORES_FILE = "results.csv", "scores.csv"
#: The columns that every study has, with their types.
_FIRST = {
    "trial_id": "string", "status": "string", "method": "string", "dims": "Int64",
    "patch": "string", "unroll_depth": "Int64", "approximation": "boolean", "seed": "Int64",
    "psnr": "float64", "ssim": "float64", "val_psnr": "float64", "peak_memory_bytes": "Int64",
    "memory_kind": "string", "forecast_memory_bytes": "Int64", "seconds_per_step": "float64",
    "mlflow_run_id": "string",
}  # fmt: skip
_LAST = dict.fromkeys(("equal", "label", "on_front", "notes", "protocol", "reason"), "string")
_LAST["on_front"] = "boolean"
_TYPES = {"integer": "Int64", "boolean": "boolean"}
_TYPES |= dict.fromkeys(("floating", "mixed-integer-float", "empty"), "float64")


def results_frame(folder: Path) -> pd.DataFrame:
    """The lines and columns of a study's `results.csv`, typed. An empty field is missing."""
    frame = trial_table(load_results(Path(folder)))
    for name, column in frame.items():
        values = [None if _field(value) == "" else value for value in column]
        dtype = (_FIRST | _LAST).get(str(name)) or _TYPES.get(infer_dtype(values), "string")
        if dtype == "string":  # Lists too, as `--set` takes them.
            values = [None if value is None else value_text(value) for value in values]
        frame[name] = pd.Series(values, dtype=dtype)
    return frame


def varied_settings(results: Results) -> list[str]:
    """The axes, and every other setting that varies within a method or between problems."""
    values = {
        (key, "" if of_problem(key) else row.method, repr(value))
        for row in each(results.rows[results.rows.method != START])
        for key, value in row.settings.items()
    }
    keys = pd.DataFrame(values, columns=["key", "method", "value"])
    varied = sorted(set(keys.key[keys.duplicated(["key", "method"])]))
    return list(dict.fromkeys([*results.study["axes"], *varied]))


def trial_table(results: Results) -> pd.DataFrame:
    lines = [
        trial["settings"] | trial["figures"] | trial | {
            "dims": trial["dims"] or None,
            "notes": " ".join(trial["notes"]),
            "on_front": trial["status"] == "done" and bool(results.rows.on_front[trial["row"]]),
        }
        for trial in results.trials.drop_duplicates("trial_id").to_dict("records")
    ]  # fmt: skip
    columns = [
        *_FIRST,
        *varied_settings(results),
        *(f"{score}_{sampling}" for score in ("psnr", "ssim") for sampling in results.samplings),
        *sorted({EXTERNAL, *(key for figures in results.trials.figures for key in figures)}),
        *_LAST,
    ]
    return pd.DataFrame(lines, columns=list(dict.fromkeys(columns)), dtype=object)


def scan_table(results: Results) -> pd.DataFrame:
    trials = results.trials.drop_duplicates("trial_id").itertuples()
    lines = [{"trial_id": trial.trial_id, **scan} for trial in trials for scan in trial.scans]
    first = ["trial_id", "volume", "sampling", "psnr", "ssim", "split"]
    columns = dict.fromkeys([*first, *(key for line in lines for key in line)])
    return pd.DataFrame(lines, columns=list(columns), dtype=object)


def write_csv(path: Path, table: pd.DataFrame) -> Path:
    fields = table.astype(object).map(_field).rename(columns=_field)
    with atomic_path(path) as temporary:
        fields.to_csv(temporary, index=False, lineterminator="\r\n")
    return path


def _field(value: Any) -> str:
    if value is None or value != value:  # NaN
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    text = without_folders(value_text(value))
    # A spreadsheet would run such text as a formula; after an apostrophe it stays text.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

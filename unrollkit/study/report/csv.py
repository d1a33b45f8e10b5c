"""`results.csv`: one row a trial."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from unrollkit.files import atomic_path
from unrollkit.study.report.cells import Cell, grouped
from unrollkit.study.report.saved import Study
from unrollkit.study.report.words import value_text

RESULTS_FILE = "results.csv"
COLUMNS = (
    "trial_id", "status", "method", "dims", "patch", "unroll_depth", "approximation", "seed",
    "psnr", "ssim", "val_psnr", "peak_memory_bytes", "memory_kind", "forecast_memory_bytes",
    "seconds_per_step", "mlflow_run_id",
)  # fmt: skip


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


def write_results(study: Study, cells: Sequence[Cell], folder: Path) -> Path:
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
    columns = [
        *COLUMNS,
        *study.axes,
        *_other_differences(cells),
        *(f"{score}_{sampling}" for score in ("psnr", "ssim") for sampling in study.samplings),
        *sorted({key for trial in study.trials for key in trial.figures}),
        *("label", "on_front", "notes", "protocol", "reason"),
    ]
    return write_csv(folder / RESULTS_FILE, list(dict.fromkeys(columns)), rows)


def _other_differences(cells: Sequence[Cell]) -> list[str]:
    """Every setting that takes two values within one method, whether it was swept or not."""
    values: dict[tuple[str, str], set[str]] = {}
    for cell in cells:
        for key, value in cell.settings.items():
            values.setdefault((key, cell.method), set()).add(repr(value))
    return sorted({key for (key, _), seen in values.items() if len(seen) > 1})

"""The published figures, set beside the measured ones under a paper preset.

`published.csv` holds Tables 1 to 3 of Vo and Tachella, "Efficient Unrolled Networks for Large-Scale
3D Inverse Problems". Nothing in it was measured by unrollkit, or enters `results.csv`.

A row's `figures` are the PSNR at each sampling, the SSIM at each, the memory in GB and the seconds
per step (Table 3 has one mean PSNR); "-" is N/A, and "x" did not run. Its other columns say which
cells answer to it, and an empty one holds for all. Whether a 3D row of Table 1 or 2 uses the
approximation follows from its figures in Table 3.
"""

import csv
from collections.abc import Sequence
from importlib.resources import files

from unrollkit.study.report.cells import Cell, grouped
from unrollkit.study.report.saved import MEMORY, STEP_TIME, Study
from unrollkit.study.report.table import (
    ABSENT,
    CROSS,
    OOM,
    Columns,
    Row,
    Table,
    figure,
    row_name,
    sampling_columns,
)  # fmt: skip
from unrollkit.study.report.words import (
    bytes_text,
    memory_name,
    sampling_name,
    three_digits,
    value_text,
)  # fmt: skip

#: For each preset, the paper's data and samplings.
_PAPERS = {
    "paper-cbct": ("Walnut-CBCT", ("30_views", "50_views", "100_views")),
    "paper-mri": ("Calgary-Campinas", ("R5", "R10")),
}


def published_rows(preset: str) -> dict[str, list[dict[str, str]]]:
    """A preset's rows by the number of their table."""
    lines = files(__package__).joinpath("published.csv").read_text(encoding="utf-8").splitlines()
    rows = (row for row in csv.DictReader(lines) if row["preset"] == preset)
    return grouped(rows, lambda row: row["table"])


def published_tables(study: Study, cells: Sequence[Cell]) -> list[Table]:
    """Each row of the paper that the study repeats, followed by its measured cells.

    The studies that repeat a whole table get all of its rows.
    """
    tables = []
    for number, rows in published_rows(study.preset).items():
        data, samplings = _PAPERS[study.preset]
        scores, whole = sampling_columns(samplings), study.kind.by_sampling
        if number == "3":
            scores, whole = {"PSNR": figure("psnr", None)}, study.kind.pairs == "changes"
        rows = [row for row in rows if whole or any(_matches(row, cell) for cell in cells)]
        listed = ", ".join(map(sampling_name, samplings))
        notes = [
            'Published rows are copied from Vo and Tachella, "Efficient Unrolled Networks for '
            f'Large-Scale 3D Inverse Problems": {data} ({listed}), 100,000 steps on one H100. '
            "Measured rows compare with them only on the same data and settings."
        ]
        if any("×4" in row["figures"] for row in rows):
            notes.append("×4: the paper accumulates four such passes for one step.")
        if lines := [line for row in rows for line in _lines(row, cells, scores)]:
            title = f"Beside the published Table {number} ({data})"
            tables.append(Table(title, ["Method", *scores, "Peak memory", "s/step"], lines, notes))
    return tables


def _matches(row: dict[str, str], cell: Cell) -> bool:
    return (
        cell.method == row["method"]
        and not cell.settings.get("network.factory")
        and row["dims"] in ("", str(cell.dims))
        and (not row["patches"] or cell.settings.get("patch") in row["patches"].split())
        and row["approximation"] in ("", value_text(cell.settings.get("approximation", False)))
    )


def _lines(row: dict[str, str], cells: Sequence[Cell], scores: Columns) -> list[Row]:
    *texts, memory, seconds = ({"-": ABSENT, "x": CROSS}.get(f, f) for f in row["figures"].split())
    memory = memory if memory in (ABSENT, OOM) else f"{memory} GB (GPU)"
    lines = [Row([f"Published: {row['name']}", *texts, memory, seconds], quiet=True)]
    columns = [*scores.values(), figure(MEMORY, bytes_text, OOM), figure(STEP_TIME, three_digits)]
    for cell in (cell for cell in cells if _matches(row, cell)):
        texts = [f"Measured: {row_name(cell)}", *(text(cell) for text in columns)]
        if cell.has(MEMORY):
            texts[-2] += f" ({memory_name(cell.memory_kind).removesuffix(' memory')})"
        lines.append(Row(texts))
    return lines

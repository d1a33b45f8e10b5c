"""The published figures, set beside the measured ones under a paper preset.

`published.csv` holds Tables 1 to 3 of Vo and Tachella, "Efficient Unrolled Networks for Large-Scale
3D Inverse Problems". Nothing in it was measured by unrollkit, or enters `results.csv`.

A row's `figures` are the PSNR at each sampling, the SSIM at each, the memory in GB and the seconds
per step (Table 3 has one mean PSNR); "-" is N/A, and "x" did not run. Its other columns say which
measured rows answer to it, and an empty one holds for all. Whether a 3D row of Table 1 or 2 uses
the approximation follows from its figures in Table 3.
"""

import csv
from importlib.resources import files

from unrollkit.study.report import words
from unrollkit.study.report.names import Row, each
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import MEMORY, STEP_TIME
from unrollkit.study.report.table import (
    ABSENT,
    CROSS,
    OOM,
    Line,
    Table,
    column,
    row_name,
    sampling_columns,
)

#: For each preset, the paper's data and samplings.
_PAPERS = {
    "paper-cbct": ("Walnut-CBCT", ("30_views", "50_views", "100_views")),
    "paper-mri": ("Calgary-Campinas", ("R5", "R10")),
}


def published_rows(preset: str, table: str) -> list[dict[str, str]]:
    lines = files(__package__).joinpath("published.csv").read_text(encoding="utf-8").splitlines()
    return [
        row for row in csv.DictReader(lines) if (row["preset"], row["table"]) == (preset, table)
    ]


def published_tables(results: Results) -> list[Table]:
    """Each row of the paper that the study repeats, followed by its measured rows.

    The studies that repeat a whole table get all of its rows.
    """
    tables, preset = [], results.study["preset"]
    for number in "123" if preset in _PAPERS else "":
        data, samplings = _PAPERS[preset]
        columns, whole = sampling_columns(samplings), results.kind == "baselines"
        if number == "3":
            columns, whole = {"PSNR (dB)": column("psnr")}, results.kind == "ablation"
        columns |= {"Peak memory": _memory, "Step (s)": column(STEP_TIME, words.three_digits)}
        lines = []
        for published in published_rows(preset, number):
            measured = [row for row in each(results.rows) if _matches(published, row)]
            lines += [_published(published)] * bool(whole or measured)
            for row in measured:
                lines.append(
                    Line([f"Measured: {row_name(row)}", *(f(row) for f in columns.values())])
                )
        notes = [
            'Published rows are copied from Vo and Tachella, "Efficient Unrolled Networks for '
            f'Large-Scale 3D Inverse Problems": {data} '
            f"({', '.join(map(words.sampling_name, samplings))}), 100,000 steps on one H100. "
            "Measured rows compare with them only on the same data and settings."
        ]
        if any("×4" in line.texts[-1] for line in lines):
            notes.append("×4: the paper accumulates four such passes for one step.")
        title = f"Beside the published Table {number} ({data})"
        tables += [Table(title, ["Method", *columns], lines, notes)] * bool(lines)
    return tables


def _matches(published: dict[str, str], row: Row) -> bool:
    approximation = words.value_text(row.settings.get("approximation", False))
    return (
        (row.method, row.network) == (published["method"], "None")
        and row.equal != "voxels"
        and published["dims"] in ("", str(row.dims))
        and (not published["patches"] or row.settings.get("patch") in published["patches"].split())
        and published["approximation"] in ("", approximation)
    )


def _published(row: dict[str, str]) -> Line:
    *texts, memory, seconds = ({"-": ABSENT, "x": CROSS}.get(f, f) for f in row["figures"].split())
    memory = memory if memory in (ABSENT, OOM) else f"{memory} GB (GPU)"
    return Line([f"Published: {row['name']}", *texts, memory, seconds], quiet=True)


def _memory(row: Row) -> str:
    kind = f" ({words.memory_name(row.memory_kind).removesuffix(' memory')})"
    return column(MEMORY, words.bytes_text, OOM)(row) + kind * bool(row[MEMORY] > 0)

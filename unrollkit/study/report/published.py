"""The published figures, set beside the measured ones under a paper preset.

They are Tables 1 to 3 of Vo and Tachella, "Efficient Unrolled Networks for Large-Scale 3D Inverse
Problems". Nothing here was measured by unrollkit, and nothing here enters `results.csv`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from unrollkit.study.report.cells import Cell
from unrollkit.study.report.saved import Study
from unrollkit.study.report.table import (
    ABSENT,
    CROSS,
    OOM,
    Column,
    Entry,
    Row,
    Table,
    cost_columns,
    row_name,
    sampling_columns,
    score_column,
)
from unrollkit.study.report.words import memory_name, sampling_name


@dataclass(frozen=True)
class Published:
    """A row of the paper, and the cells that answer to it. A condition left out holds for all."""

    name: str
    #: The scores, the memory in GB and the seconds per step, with spaces between.
    figures: str
    method: str
    dims: int | None = None
    patches: tuple[str, ...] = ()
    approximation: bool | None = None

    def matches(self, cell: Cell) -> bool:
        settings = cell.settings
        return (
            cell.method == self.method
            and self.dims in (None, cell.dims)
            and (not self.patches or settings.get("patch") in self.patches)
            and self.approximation in (None, settings.get("approximation", False))
        )


_CT_PATCH, _CT_WHOLE = ("8x384x384",), ("full",)
_MRI_PATCH, _MRI_WHOLE = ("8x128x128",), ("full", "8x218x170")

# PSNR for each sampling, then SSIM for each sampling; "-" is N/A, and "x" did not run.
# Whether a 3D row uses the approximation follows from its figures in Table 3.
# fmt: off
_TABLE_1 = [
    Published("FDK", "18.53 21.16 24.74 0.197 0.263 0.375 - -", "fdk"),
    Published("TV", "27.88 29.72 31.63 0.799 0.850 0.893 - -", "tv"),
    Published("INR 3D", "29.97 32.18 33.74 0.805 0.862 0.913 - -", "inr"),
    Published("PnP-αPGD 2D", "28.74 32.15 33.97 0.805 0.875 0.889 11.94 0.07", "pnp", 2),
    Published("PnP-αPGD 3D", "28.63 31.69 33.72 0.803 0.868 0.884 67.50 1.39", "pnp", 3),
    Published("DPIR (RAM) 2D", "28.33 30.19 31.17 0.774 0.815 0.826 - -", "dpir"),
    Published("DRUNet 2D", "28.30 31.14 33.66 0.820 0.866 0.865 11.94 0.07",
              "postprocess", 2, ("384x384",)),
    Published("DRUNet 3D", "29.47 32.49 35.22 0.857 0.905 0.931 67.50 1.39",
              "postprocess", 3, _CT_PATCH),
    Published("Unrolled 3D, standard", "x x x x x x OOM x", "unrolled", 3, _CT_WHOLE),
    Published("Unrolled 2D, partitioned", "29.37 32.52 35.79 0.855 0.911 0.942 15.17 2.56",
              "unrolled", 2, ("384x384",)),
    Published("Unrolled 3D, partitioned", "31.17 34.21 37.07 0.877 0.926 0.947 44.70 1.20×4",
              "unrolled", 3, _CT_PATCH, approximation=True),
]
_TABLE_2 = [
    Published("RSS", "24.40 21.92 0.473 0.334 - -", "rss"),
    Published("TV", "32.42 30.23 0.790 0.726 - -", "tv"),
    Published("INR 3D", "30.23 28.06 0.748 0.666 - -", "inr"),
    Published("PnP-αPGD 2D", "27.08 28.70 0.639 0.661 10.04 0.080", "pnp", 2),
    Published("PnP-αPGD 3D", "27.27 28.47 0.649 0.648 18.54 0.610", "pnp", 3),
    Published("DPIR (RAM) 2D", "28.24 27.35 0.612 0.582 - -", "dpir"),
    Published("DRUNet 2D", "33.87 31.31 0.913 0.873 10.04 0.080",
              "postprocess", 2, ("218x170",)),
    Published("DRUNet 3D", "35.02 32.67 0.930 0.900 17.85 0.610", "postprocess", 3, _MRI_WHOLE),
    Published("Unrolled 2D, standard", "36.43 33.20 0.941 0.905 15.04 0.190",
              "unrolled", 2, ("full", "218x170")),
    Published("Unrolled 3D, standard", "37.74 34.72 0.952 0.926 75.93 2.16",
              "unrolled", 3, _MRI_WHOLE, approximation=False),
    Published("Unrolled 2D, partitioned", "36.61 33.26 0.942 0.906 11.66 0.590",
              "unrolled", 2, ("128x128",)),
    Published("Unrolled 3D, partitioned", "37.36 34.25 0.948 0.919 37.02 1.10",
              "unrolled", 3, _MRI_PATCH, approximation=False),
]
# fmt: on


def _table_3(whole: tuple[str, ...], patch: tuple[str, ...], *figures: str) -> list[Published]:
    cases = [
        ("Unrolled 3D", whole, False),
        ("With the approximation", whole, True),
        ("With partitioning", patch, False),
        ("With both", patch, True),
    ]
    return [
        Published(name, row, "unrolled", 3, patches, approximation)
        for (name, patches, approximation), row in zip(cases, figures, strict=True)
    ]


@dataclass(frozen=True)
class _Paper:
    data: str
    number: int
    samplings: tuple[str, ...]
    methods: list[Published]
    ablation: list[Published]


_PAPERS = {
    "paper-cbct": _Paper(
        "Walnut-CBCT",
        1,
        ("30_views", "50_views", "100_views"),
        _TABLE_1,
        _table_3(
            _CT_WHOLE, _CT_PATCH, "x OOM x", "x OOM x", "34.11 44.70 1.65×4", "34.15 44.70 1.21×4"
        ),
    ),
    "paper-mri": _Paper(
        "Calgary-Campinas",
        2,
        ("R5", "R10"),
        _TABLE_2,
        _table_3(
            _MRI_WHOLE,
            _MRI_PATCH,
            *("36.23 75.93 2.16", "35.12 74.48 2.15", "35.85 37.02 1.10", "35.09 37.04 1.09"),
        ),
    ),
}


def published_tables(study: Study, cells: Sequence[Cell]) -> list[Table]:
    """Each row of the paper that the study repeats, followed by its measured cells.

    The studies that repeat a whole table get all of its rows.
    """
    paper = _PAPERS.get(study.preset)
    if paper is None:
        return []
    tables = []
    for number, rows, scores, kind in (
        (paper.number, paper.methods, sampling_columns(paper.samplings), "baselines"),
        (3, paper.ablation, [score_column("PSNR", "psnr")], "ablation"),
    ):
        shown = [row for row in rows if study.kind == kind or any(map(row.matches, cells))]
        if shown:
            tables.append(
                Table(
                    f"Beside the published Table {number} ({paper.data})",
                    ["Method", *(column.heading for column in scores), "Peak memory", "s/step"],
                    [line for row in shown for line in _lines(row, cells, scores)],
                    _notes(paper, shown),
                )
            )
    return tables


def _lines(row: Published, cells: Sequence[Cell], scores: list[Column]) -> list[Row]:
    *figures, memory, seconds = ({"-": ABSENT, "x": CROSS}.get(f, f) for f in row.figures.split())
    memory = memory if memory in (ABSENT, OOM) else f"{memory} GB (GPU)"
    texts = [f"Published: {row.name}", *figures, memory, seconds]
    lines = [Row([Entry(text) for text in texts], quiet=True)]
    for cell in filter(row.matches, cells):
        *figures, memory, seconds = (c.text(cell) for c in (*scores, *cost_columns([cell])))
        if memory not in (ABSENT, OOM):
            memory += f" ({memory_name(cell.memory_kind).removesuffix(' memory')})"
        texts = [f"Measured: {row_name(cell)}", *figures, memory, seconds]
        lines.append(Row([Entry(text) for text in texts]))
    return lines


def _notes(paper: _Paper, rows: list[Published]) -> list[str]:
    samplings = ", ".join(map(sampling_name, paper.samplings))
    notes = [
        'Published rows are copied from Vo and Tachella, "Efficient Unrolled Networks for '
        f'Large-Scale 3D Inverse Problems": {paper.data} ({samplings}), 100,000 steps on one '
        "H100. Measured rows compare with them only on the same data and settings."
    ]
    if any("×4" in row.figures for row in rows):
        notes.append("×4: the paper accumulates four such passes for one step.")
    return notes

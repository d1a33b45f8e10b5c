"""A study's tables, as plain text that any format can render."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from unrollkit.study.report.cells import Cell, memory_kinds
from unrollkit.study.report.findings import neighbours
from unrollkit.study.report.saved import Study
from unrollkit.study.report.words import (
    MEMORY_KINDS,
    bytes_text,
    memory_name,
    sampling_name,
    status_name,
    three_digits,
)

ABSENT = "–"
CROSS = "✗"
FRONT = "★"
OOM = "OOM"


@dataclass(frozen=True)
class Entry:
    text: str
    bold: bool = False


@dataclass(frozen=True)
class Row:
    entries: list[Entry]
    #: Figures from the paper, and rows with no result, are set apart from the measured ones.
    quiet: bool = False


@dataclass(frozen=True)
class Table:
    """The first column holds names, and the others figures."""

    title: str
    headings: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Column:
    heading: str
    text: Callable[[Cell], str]
    #: The figure whose highest value is set in bold.
    highest: str | None = None


def score_column(heading: str, key: str, *, spread: bool = True, bold: bool = True) -> Column:
    digits = 3 if key.startswith("ssim") else 2

    def text(cell: Cell) -> str:
        if stat := cell.stat(key):
            return stat.text(digits) if spread else f"{stat.mean:.{digits}f}"
        return CROSS if cell.status == "out_of_memory" else ABSENT

    return Column(heading, text, key if bold else None)


def sampling_columns(samplings: Sequence[str]) -> list[Column]:
    return [
        score_column(f"{score.upper()} {sampling_name(s)}", f"{score}_{s}", spread=score == "psnr")
        for score in ("psnr", "ssim")
        for s in samplings
    ]


def cost_columns(cells: Sequence[Cell]) -> list[Column]:
    """Peak memory, in one column for each way in which it was measured, and step time."""
    kinds: list[str | None] = [*memory_kinds(cells)] or [None]

    def memory(kind: str | None) -> Column:
        def text(cell: Cell) -> str:
            if (cell.memory_kind or kinds[0]) != kind:
                return ABSENT
            if cell.status == "out_of_memory":
                return OOM
            return _figure(cell, "peak_memory_bytes", bytes_text)

        return Column(f"Peak {memory_name(kind)}", text)

    def seconds(cell: Cell) -> str:
        oom = cell.status == "out_of_memory"
        return CROSS if oom else _figure(cell, "seconds_per_step", three_digits)

    return [*map(memory, kinds), Column("s/step", seconds)]


def _figure(cell: Cell, key: str, write: Callable[[float], str]) -> str:
    stat = cell.stat(key)
    return write(stat.mean) if stat else ABSENT


def row_name(cell: Cell) -> str:
    """A cell's name, with whatever keeps it from being a complete result."""
    if cell.status not in ("done", "out_of_memory"):
        return f"{cell.name} ({status_name(cell.status)})"
    if 0 < len(cell.done) < len(cell.trials):
        return f"{cell.name} ({len(cell.done)} of {len(cell.trials)} seeds)"
    return cell.name


def study_tables(study: Study, cells: Sequence[Cell]) -> list[Table]:
    """The study's own table, and then the other one if there are scores for each sampling."""
    summary = _summary(study, cells)
    if not study.samplings or (len(study.samplings) == 1 and study.kind != "baselines"):
        return [summary]
    columns = sampling_columns(study.samplings)
    if study.kind != "baselines":
        return [summary, _table("Test scores for each sampling", cells, columns, [])]
    columns += cost_columns(cells)
    return [_table("Test scores for each sampling", cells, columns, _key(cells)), summary]


def _summary(study: Study, cells: Sequence[Cell]) -> Table:
    columns = [score_column("Test PSNR", "psnr")]
    notes = _key(cells)
    if study.kind == "recipe":
        steps = {step.cell: step for step in neighbours(study, cells)}
        gains = {
            cell: step.text.removesuffix(" dB") + ("*" if step.within_spread else "")
            for cell, step in steps.items()
        }
        columns.append(Column("Gain", lambda cell: gains.get(cell, ABSENT)))
        within = " * Within the seeds' spread." * any(s.within_spread for s in steps.values())
        notes.append(f"Gain: in test PSNR over the step before.{within}")
    *memory, seconds = cost_columns(cells)
    columns += [
        score_column("Test SSIM", "ssim", spread=False),
        score_column("Val. PSNR", "val_psnr", spread=False, bold=False),
        *memory,
        Column("Forecast", lambda cell: _figure(cell, "forecast_memory_bytes", bytes_text)),
        seconds,
    ]
    if any(cell.on_front for cell in cells):
        within = f", within {bytes_text(study.budget_bytes)}" if study.budget_bytes else ""
        notes.append(f"{FRONT} On the front of validation PSNR against peak memory{within}.")
    return _table("Results", cells, columns, notes, front=True)


def _key(cells: Sequence[Cell]) -> list[str]:
    """What the units and signs in a table mean."""
    notes = ["PSNR in dB."]
    if seeds := sorted({len(cell.done) for cell in cells} - {0, 1}):
        count = f"{seeds[0]} to {seeds[-1]}" if seeds[1:] else seeds[0]
        notes.append(f"±: standard deviation over {count} seeds.")
    notes += ["{}: {}.".format(*MEMORY_KINDS[kind]) for kind in memory_kinds(cells)]
    if any(cell.status == "out_of_memory" for cell in cells):
        notes.append(f"{OOM}, {CROSS}: ran out of memory.")
    return notes


def _table(
    title: str, cells: Sequence[Cell], columns: list[Column], notes: list[str], front: bool = False
) -> Table:
    entries = [_entries(cells, column) for column in columns]
    rows = []
    for cell, *figures in zip(cells, *entries, strict=True):
        name = row_name(cell) + (f" {FRONT}" if front and cell.on_front else "")
        rows.append(Row([Entry(name), *figures], quiet=not cell.done))
    return Table(title, ["Method", *(column.heading for column in columns)], rows, notes)


def _entries(cells: Sequence[Cell], column: Column) -> list[Entry]:
    key = column.highest
    means = {cell: cell.mean(key) for cell in cells if cell.has(key)} if key else {}
    top = max(means.values()) if len(means) > 1 else None
    return [Entry(column.text(cell), cell in means and means[cell] == top) for cell in cells]

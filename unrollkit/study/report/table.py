"""A study's tables, as plain text that any format can render."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from unrollkit.study.report.cells import Cell, by_problem, memory_kinds
from unrollkit.study.report.findings import neighbours, rivals, ties
from unrollkit.study.report.saved import FORECAST, MEMORY, STEP_TIME, Study
from unrollkit.study.report.verdict import Difference, compare
from unrollkit.study.report.words import (
    MEMORY_KINDS,
    bytes_text,
    count_text,
    is_shipped,
    memory_name,
    sampling_name,
    signed,
    status_name,
    three_digits,
)  # fmt: skip

ABSENT, CROSS, FRONT, OOM = "–", "✗", "★", "OOM"
#: A study with more neighbouring pairs than this gets no row for each.
_MOST_PAIRS = 32
#: Shown where a trial has recorded them: the heading, the metric, its format and its meaning.
_EXTRAS = (
    ("Voxels seen", "voxels_seen", count_text, "in all training patches"),
    ("s/scan", "reconstruct_seconds", three_digits, "one reconstruction, its start included"),
)

#: From each heading to a cell's text under it.
Columns = dict[str, Callable[[Cell], str]]


class Row(NamedTuple):
    texts: list[str]
    #: Figures from the paper, and rows with no result, are set apart from the measured ones.
    quiet: bool = False
    bold: bool = False


class Table(NamedTuple):
    """The first column holds names, and the others figures."""

    title: str
    headings: list[str]
    rows: list[Row]
    notes: list[str]


def figure(
    key: str, write: Callable[[float], str] | None, oom: str = CROSS
) -> Callable[[Cell], str]:
    """A column of means. Without `write`, of means and spreads in dB."""

    def text(cell: Cell) -> str:
        if cell.has(key):
            return write(cell.mean(key)) if write else cell.text(key)
        return oom if cell.status == "out_of_memory" else ABSENT

    return text


def sampling_columns(samplings: Sequence[str]) -> Columns:
    return {
        f"{score.upper()} {sampling_name(sampling)}": figure(f"{score}_{sampling}", write)
        for score, write in (("psnr", None), ("ssim", "{:.3f}".format))
        for sampling in samplings
    }


def row_name(cell: Cell) -> str:
    """A cell's name, with whatever keeps it from being a complete result."""
    if cell.status not in ("done", "out_of_memory"):
        return f"{cell.name} ({status_name(cell.status)})"
    if 0 < len(cell.done) < len(cell.trials):
        return f"{cell.name} ({len(cell.done)} of {len(cell.trials)} seeds)"
    return cell.name


def study_tables(study: Study, cells: Sequence[Cell]) -> list[Table]:
    """The study's own table, and then the other one if there are scores for each sampling."""
    columns: Columns = {"Test PSNR": figure("psnr", None)}
    notes = _key(cells)
    if study.kind.pairs == "step":
        steps = {cell: compare(cell, before) for cell, before in neighbours(study, cells)}
        gains = {cell: step_text(step) for cell, step in steps.items()}
        columns["Gain"] = lambda cell: gains.get(cell, ABSENT)
        notes.append("Gain: in test PSNR over the step before; * no verdict.")
    columns["Test SSIM"] = figure("ssim", "{:.3f}".format)
    columns["Val. PSNR"] = figure("val_psnr", "{:.2f}".format)
    if any(cell.on_front for cell in cells):
        within = f", within {bytes_text(study.budget_bytes)}" if study.budget_bytes else ""
        notes.append(f"{FRONT} On the front of validation PSNR against peak memory{within}.")
    summary = _table("Results", cells, columns | _costs(cells, True), notes, f" {FRONT}")
    title, columns = "Test scores for each sampling", sampling_columns(study.samplings)
    if study.kind.by_sampling and columns:
        return [_table(title, cells, columns | _costs(cells, False), _key(cells)), summary]
    return [summary, _table(title, cells, columns, [])] if study.samplings[1:] else [summary]


def step_text(step: Difference) -> str:
    return signed(step.gain) + "*" * (not step.general and not step.local)


def differences_table(study: Study, cells: Sequence[Cell]) -> list[Table]:
    """Each winner against its rivals, the study's own comparisons, and the ties with a winner."""
    own = neighbours(study, cells)
    pairs = [(cell, rival) for cell in cells if cell.wins for rival in rivals(study, cell, cells)]
    pairs += [*(own if len(own) <= _MOST_PAIRS else []), *ties(cells)]
    rows: dict[frozenset[Cell], Row] = {}
    for cell, other in pairs:
        d = compare(cell, other)
        texts = [f"{cell.name} against {other.name}", signed(d.gain)]
        texts.append(d.volume_range if len(d.by_volume) > 1 else ABSENT)
        texts.append(d.interval(d.seed_margin) if d.seeds and d.seed_margin >= 0 else ABSENT)
        texts.append(ABSENT if math.isnan(d.margin) else d.interval(d.margin))
        rows.setdefault(frozenset((cell, other)), Row([*texts, d.verdict]))
    headings = ["Cells", "Gain", "By volume", "95% over seeds", "95% over seeds and volumes"]
    notes = [
        "In dB. The interval over seeds covers training again, and scoring on these test volumes.",
        "That over seeds and volumes also covers other volumes like them.",
        "Each stands alone: of many pairs of equal cells, up to one in twenty get a verdict.",
    ]
    table = Table("Differences in test PSNR", [*headings, "Verdict"], [*rows.values()], notes)
    return [table] if rows else []


def _costs(cells: Sequence[Cell], forecast: bool) -> Columns:
    """Peak memory has one column for each way in which it was measured."""
    kinds: list[str | None] = [*memory_kinds(cells)] or [None]
    peak = figure(MEMORY, bytes_text, OOM)

    def memory(kind: str | None) -> Callable[[Cell], str]:
        return lambda cell: peak(cell) if (cell.memory_kind or kinds[0]) == kind else ABSENT

    columns = {f"Peak {memory_name(kind)}": memory(kind) for kind in kinds}
    if forecast:
        columns["Forecast"] = figure(FORECAST, bytes_text, ABSENT)
    columns["s/step"] = figure(STEP_TIME, three_digits)
    for heading, key, write, _ in _EXTRAS:
        if any(cell.has(key) for cell in cells):
            columns[heading] = figure(key, write)
    return columns


def _key(cells: Sequence[Cell]) -> list[str]:
    """What the units and signs in a table mean."""
    notes = ["PSNR in dB."]
    if seeds := seed_count(cells):
        notes.append(f"±: standard deviation over {seeds}.")
    if _contested(cells):
        each = " in each problem" * (len(by_problem(cells)) > 1)
        notes.append(f"Bold: the best by validation PSNR{each}.")
    notes += ["{}: {}.".format(*MEMORY_KINDS[kind]) for kind in memory_kinds(cells)]
    notes += [
        f"{name}: {what}." for name, key, _, what in _EXTRAS if any(c.has(key) for c in cells)
    ]
    if any(is_shipped(cell.settings.get("network.weights")) for cell in cells):
        notes.append("Shipped weights: not from scratch; the costs leave out their own training.")
    if any(cell.status == "out_of_memory" for cell in cells):
        notes.append(f"{OOM}, {CROSS}: ran out of memory.")
    return notes


def seed_count(cells: Sequence[Cell]) -> str:
    """Such as "3 to 5 seeds", of the cells that have a spread; empty if none has."""
    counts = sorted({len(cell.done) for cell in cells} - {0, 1})
    return " to ".join(map(str, counts[:1] + counts[1:][-1:])) + " seeds" if counts else ""


def _contested(cells: Sequence[Cell]) -> list[Cell]:
    """The winners that had another cell to beat."""
    groups = by_problem(cell for cell in cells if cell.has("psnr"))
    return [cell for group in groups if group[1:] for cell in group if cell.wins]


def _table(
    title: str, cells: Sequence[Cell], columns: Columns, notes: list[str], front: str = ""
) -> Table:
    rows, bold = [], _contested(cells)
    for cell in cells:
        texts = [row_name(cell) + front * cell.on_front, *(text(cell) for text in columns.values())]
        rows.append(Row(texts, not cell.done, cell in bold))
    return Table(title, ["Method", *columns], rows, notes)

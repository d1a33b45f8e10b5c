"""A study's tables, as plain text that any format can render."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from unrollkit.study.report import words
from unrollkit.study.report.findings import mean_text, memory_kinds, neighbours, rivals
from unrollkit.study.report.names import Row, each
from unrollkit.study.report.results import START, Results
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.report.verdict import compare

ABSENT, CROSS, FRONT, OOM = "–", "✗", "★", "OOM"
#: A study with more neighbouring pairs than this gets no line for each.
_MOST_PAIRS = 32
#: Shown where a trial has recorded them: the heading, the figure, its format and its meaning.
_EXTRAS = (
    ("Training", TRAINING, words.seconds_text, "the time of all steps"),
    ("Voxels seen", "voxels_seen", words.count_text, "in all training patches"),
    ("s/scan", "reconstruct_seconds", words.three_digits, "one reconstruction, with its start"),
)

#: From each heading to a row's text under it.
Columns = dict[str, Callable[[Row], str]]


class Line(NamedTuple):
    texts: list[str]
    #: Figures from the paper, and rows with no result, are set apart from the measured ones.
    quiet: bool = False
    bold: bool = False


class Table(NamedTuple):
    """The first column holds names, and the others figures."""

    title: str
    headings: list[str]
    lines: list[Line]
    notes: list[str]


def column(
    key: str, write: Callable[[float], str] | None = None, oom: str = CROSS
) -> Callable[[Row], str]:
    """A column of means. Without `write`, of means and spreads in dB."""

    def text(row: Row) -> str:
        if pd.notna(row.get(key)):
            return write(row[key]) if write else mean_text(row, key)
        return oom if row.status == "out_of_memory" else ABSENT

    return text


def sampling_columns(samplings: Sequence[str]) -> Columns:
    return {
        f"{score.upper()} {words.sampling_name(sampling)}": column(f"{score}_{sampling}", write)
        for score, write in (("psnr", None), ("ssim", "{:.3f}".format))
        for sampling in samplings
    }


def row_name(row: Row) -> str:
    ended = row.status in ("done", "out_of_memory")
    return str(row.name) + f" ({words.status_name(row.status)})" * (not ended)


def study_tables(results: Results) -> list[Table]:
    """The study's own table, and then the other one if there are scores for each sampling."""
    rows, notes = results.rows, _key(results)
    columns: Columns = {"Test PSNR": column("psnr")}
    if results.kind.pairs == "step":
        gains = {a.name: compare(results, a, b).starred for a, b in neighbours(results)}
        columns["Gain"] = lambda row: gains.get(row.name, ABSENT)
        notes.append("Gain: in test PSNR over the row before; * may be chance.")
    external = {"External PSNR": column(EXTERNAL)} if rows[EXTERNAL].notna().any() else {}
    columns |= external | {"Test SSIM": column("ssim", "{:.3f}".format)}
    own = {f"Test {results.names.get(k, k)}": column(k, "{:#.4g}".format) for k in results.metrics}
    columns |= own | {"Val. PSNR": column("val_psnr", "{:.2f}".format)}
    if rows[FORECAST].notna().any():
        notes.append("Forecast: of the peak memory, made before training.")
    if rows.on_front.any():
        notes.append(f"{FRONT}: no other model has a better validation PSNR in as little memory.")
    summary = _table("Results", results, columns | _costs(results, True), notes, f" {FRONT}")
    title, columns = "Test scores for each sampling", sampling_columns(results.samplings)
    if results.kind.by_sampling and columns:
        columns |= external | own | _costs(results, False)
        return [_table(title, results, columns, _key(results)), summary]
    scores = _table(title, results, columns, [])
    lines = [line for line in scores.lines if set(line.texts[1:]) != {ABSENT}]
    return [summary, scores._replace(lines=lines)] if results.samplings[1:] else [summary]


def differences_table(results: Results) -> list[Table]:
    """The chosen row against its rivals and those it may only equal, and the study's own pairs."""
    rows, own, pairs = results.rows, neighbours(results), []
    for chosen in each(rows[rows.chosen]):
        peers = rows[
            (rows.problem == chosen.problem) & rows.trains & (rows.seeds > 1) & ~rows.chosen
        ]
        close = (
            row
            for row in each(peers)
            if row.scored and compare(results, chosen, row).verdict != "better"
        )
        pairs += [(chosen, other) for other in (*rivals(results, chosen), *close)]
    lines: dict[frozenset[object], Line] = {}
    for row, other in pairs + (own if len(own) <= _MOST_PAIRS else []):
        d = compare(results, row, other)
        texts = [words.signed(d.gain), d.interval, d.ahead if len(d.by_volume) > 1 else ABSENT]
        line = Line([f"{row.name} against {other.name}", *texts, d.verdict])
        lines.setdefault(frozenset((row.name, other.name)), line)
    headings = ["Rows", "Gain", "95% interval", "Volumes ahead", "Verdict"]
    notes = [
        "In dB. The interval covers training again and scoring on other volumes like these.",
        "A verdict needs it to leave out zero; no verdict does not mean that the rows are equal.",
        "Of many pairs of equal rows, up to one in twenty get a verdict.",
    ]
    return [Table("Differences in test PSNR", headings, [*lines.values()], notes)] * bool(lines)


def passes_column(results: Results) -> Columns:
    """How many passes each seed reconstructs in, where trials chose or differ."""
    rows = results.rows[results.rows.passes.notna()]
    automatic = any(settings.get("inference.passes") == "auto" for settings in rows.settings)

    def text(row: Row) -> str:
        if row.name not in rows.index:
            return ABSENT
        counts = [f"{figures['passes']:.0f}" for figures in results.done(row).figures]
        return " ".join(counts) if len(set(counts)) > 1 else counts[0]

    return {"Passes": text} if automatic or rows.passes.nunique() > 1 else {}


def _costs(results: Results, forecast: bool) -> Columns:
    """Peak memory has one column for each way in which it was measured."""
    kinds, peak = memory_kinds(results.rows) or [""], column(MEMORY, words.bytes_text, OOM)

    def memory(kind: str) -> Callable[[Row], str]:
        return lambda row: peak(row) if (row.memory_kind or kinds[0]) == kind else ABSENT

    columns = {f"Peak {words.memory_name(kind)}": memory(kind) for kind in kinds}
    if forecast:
        columns["Forecast"] = column(FORECAST, words.bytes_text, ABSENT)
    columns["s/step"] = column(STEP_TIME, words.three_digits)
    columns |= {name: column(key, write) for name, key, write, _ in _EXTRAS if _has(results, key)}
    return columns | passes_column(results)


def _has(results: Results, key: str) -> bool:
    return key in results.rows and bool(results.rows[key].notna().any())


def _key(results: Results) -> list[str]:
    """What the rows, units and signs in a table mean."""
    rows, seeds = results.rows, seed_count(results.rows)
    each_problem = " in each problem" * (rows.problem.nunique() > 1)
    external = ", ".join(sorted(set(results.trials.external_set) - {""}))
    shipped = any(words.is_shipped(settings.get("network.weights")) for settings in rows.settings)
    notes = {
        "Each row is one combination of settings. PSNR in dB.": True,
        f"±: standard deviation over {seeds}.": seeds,
        f"Bold: the best by validation PSNR{each_problem}.": _contested(rows).any(),
        f"External: on the set “{external}”, which no training or tuning saw.": external,
        "Network's start: the estimate that a network is given.": (rows.method == START).any(),
        "Equal voxels: gradients accumulate, so that training sees as much as with the largest "
        "patch.": rows.equal[rows.trains].nunique() > 1,
        **{"{}: {}.".format(*words.MEMORY_KINDS[kind]): True for kind in memory_kinds(rows)},
        **{f"{name}: {what}.": _has(results, key) for name, key, _, what in _EXTRAS},
        "Passes: of a reconstruction, for each seed if they differ.": passes_column(results),
        "Shipped weights: not from scratch; the costs leave out their own training.": shipped,
        f"{OOM}, {CROSS}: ran out of memory.": (rows.status == "out_of_memory").any(),
    }
    return [note for note, applies in notes.items() if applies]


def seed_count(rows: pd.DataFrame) -> str:
    """Such as "3 to 5 seeds", of the rows that have a spread; empty if none has."""
    counts = sorted(set(rows.scored) - {0, 1})
    return " to ".join(map(str, counts[:1] + counts[1:][-1:])) + " seeds" if counts else ""


def _contested(rows: pd.DataFrame) -> pd.Series:
    """Whether each row is chosen and had another to beat."""
    return rows.chosen & (
        rows.psnr.where(rows.method != START).groupby(rows.problem).transform("count") > 1
    )


def _table(
    title: str, results: Results, columns: Columns, notes: list[str], front: str = ""
) -> Table:
    lines, bold = [], _contested(results.rows)
    for row in each(results.rows):
        texts = [row_name(row) + front * row.on_front, *(text(row) for text in columns.values())]
        lines.append(Line(texts, not row.seeds, bool(bold[row.name])))
    return Table(title, ["Method", *columns], lines, notes)

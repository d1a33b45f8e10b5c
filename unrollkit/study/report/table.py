"""A study's tables, as plain text that any format can render."""

import csv
from collections.abc import Callable
from importlib.resources import files
from typing import NamedTuple

import pandas as pd

from unrollkit.study.report import words
from unrollkit.study.report.effects import effects, importances
from unrollkit.study.report.findings import SLACK, findings
from unrollkit.study.report.names import Row, each
from unrollkit.study.report.results import START, Results
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.report.sentences import mean_text

ABSENT, CROSS, FRONT, OOM = "–", "✗", "★", "OOM"
_COSTS = {"Step": STEP_TIME, "Training": TRAINING, "Seen": "voxels_seen"}
_COSTS["One scan"] = "reconstruct_seconds"
#: From each heading to a row's text under it.
Columns = dict[str, Callable[[Row], str]]


class Line(NamedTuple):
    texts: list[str]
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


def cost_column(rows: pd.DataFrame, name: str, key: str, oom: str = CROSS) -> Columns:
    """A column in one unit, which its heading gives. There is none if no row has the figure."""
    if rows[key].isna().all() and oom != OOM:
        return {}
    unit, size = words.unit_of(key, rows[key].dropna())
    text = column(key, lambda value: words.three_digits(value / size), oom)
    return {f"{name} ({unit})": lambda row: text(row) if row.name in rows.index else ABSENT}


def row_name(row: Row) -> str:
    return str(row.name) + f" ({words.status_name(row.status)})" * (row.status != "done")


def study_table(results: Results) -> Table:
    """A study of baselines has its scores for each sampling, as in the paper."""
    rows, columns, lines = results.rows, Columns(), []
    samplings = results.samplings if results.kind == "baselines" else []
    places = {f"_{label}": f" {words.sampling_name(label)}" for label in samplings} or {"": ""}
    test = "Test " * (not samplings)
    columns |= {f"{test}PSNR{name} (dB)": column(f"psnr{key}") for key, name in places.items()}
    columns |= {"External PSNR (dB)": column(EXTERNAL)} if rows[EXTERNAL].notna().any() else {}
    for key, name in places.items():
        columns[f"{test}SSIM{name}"] = column(f"ssim{key}", "{:.3f}".format)
    for key in results.metrics:
        columns[f"Test {results.names.get(key, key)}"] = column(key, "{:#.4g}".format)
    columns |= {"Val. PSNR (dB)": column("val_psnr", "{:.2f}".format)} | _costs(results)
    for row in each(rows):
        name = row_name(row) + f" {FRONT}" * bool(row.on_front)
        lines.append(Line([name, *(text(row) for text in columns.values())], row.chosen))
    return Table("Results", ["Method", *columns], lines, _key(results))


def published_table(results: Results) -> list[Table]:
    """The paper's own table, if the study repeats one under a paper preset."""
    text = files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    study = [results.study["preset"], results.kind]
    lines = [Line(line[2:]) for line in csv.reader(text.splitlines()) if line[:2] == study]
    notes = [
        'Copied from Vo and Tachella, "Efficient Unrolled Networks for Large-Scale 3D Inverse '
        'Problems": 100,000 steps on one H100. Ours compare with them only on the same data and '
        "settings. ×4, where it stands: the paper accumulates four such passes for one step."
    ]
    return [Table("Published figures", lines[0].texts, lines[1:], notes)] if lines else []


def leading_tables(results: Results, most: int) -> list[Table]:
    """The tables that answer the study's question, with the `most` largest effects."""
    return [*findings_table(results), *effects_table(results, most), *importance_table(results)]


def effects_table(results: Results, most: int | None = None) -> list[Table]:
    found = effects(results)
    lines = [
        Line([line.change, *_figures(line), line.verdict, _gain(line.published)])
        for line in each(found[:most])
    ]
    headings = ["Change", "Gain (dB)", "95% interval", "Memory", "Time", "Verdict", "Paper (dB)"]
    notes = [
        "In test PSNR, between cells that differ in one setting; for methods that share no cell, "
        "between the best of each by validation. Memory and time are those of training, as ratios.",
        "Paper: the gain that Vo and Tachella publish, on their own data and at their size.",
    ]
    notes += ["effects.csv has the smaller effects too."] * (len(found) > len(lines))
    return [Table("What each setting does", headings, lines, notes)] * bool(lines)


def findings_table(results: Results) -> list[Table]:
    lines = []
    for line in each(findings(results)):
        name = f"{line.finding}, with {line.problem}" if line.problem else line.finding
        verdict = line.verdict + f": {line.reason}" * bool(line.reason)
        lines.append(Line([name, line.paper, *_figures(line), verdict]))
    headings = ["Finding", "Paper (dB)", "Ours (dB)", "95% interval", "Memory", "Time", "Verdict"]
    notes = [
        "A gain holds if its interval is above zero, and fails if it is below. A saving holds if "
        f"it saves what the paper's does, and surely loses at most {SLACK} dB more.",
        "Memory and time are those of training, as ratios. The paper's MRI is Cartesian.",
    ]
    return [Table("The paper's findings", headings, lines, notes)] * bool(lines)


def importance_table(results: Results) -> list[Table]:
    shares = importances(results)
    headings = ["Setting", *({MEMORY: "Peak memory"}.get(key, "Validation PSNR") for key in shares)]
    lines = [
        Line([words.axis_name(str(key), results.names), *map("{:.0%}".format, row)])
        for key, row in shares.iterrows()
    ]
    notes = ["Optuna's fANOVA: each setting's share of the variance. With few trials it is rough."]
    return [Table("How much each setting matters", headings, lines, notes)] * bool(lines)


def _figures(line: pd.Series) -> list[str]:
    """The gain of an effect or a finding, its interval, and its costs."""
    interval = words.interval_text(line.low, line.high) if pd.notna(line.low) else ABSENT
    costs = (f"×{x:.2f}" if pd.notna(x) else ABSENT for x in (line.memory_ratio, line.time_ratio))
    return [_gain(line.psnr_gain), interval, *costs]


def _gain(value: float) -> str:
    return words.signed(value) if pd.notna(value) else ABSENT


def _costs(results: Results) -> Columns:
    """Peak memory has one column for each way in which it was measured."""
    rows, kinds, columns = results.rows, results.memory_kinds or [""], Columns()
    for kind in kinds:
        own = rows.memory_kind.replace("", kinds[0]) == kind
        name = f"Peak {words.memory_name(kind)}"
        columns |= cost_column(rows[own], name, MEMORY, OOM)
    columns |= cost_column(rows, "Forecast", FORECAST, ABSENT)
    for name, key in _COSTS.items():
        columns |= cost_column(rows, name, key)
    for name, key, least in (("Passes", "passes", 1), ("Stages kept", "stages", -1)):
        columns |= {name: column(key, "{:.3g}".format)} if (rows[key] > least).any() else {}
    return columns


def _key(results: Results) -> list[str]:
    """What the rows and signs in a table mean."""
    rows, seeds = results.rows, seed_count(results.rows)
    external = ", ".join(sorted(set(results.trials.external_set) - {""}))
    shipped = any(words.is_shipped(settings.get("network.weights")) for settings in rows.settings)
    starts = rows.family[rows.method == START]
    notes = {
        f"±: standard deviation over {seeds}.": seeds,
        "Bold: the best by validation PSNR.": rows.chosen.any(),
        f"{FRONT}: no model has a better validation PSNR in as little memory.": rows.on_front.any(),
        f"External: on the set “{external}”, which no training or tuning saw.": external,
        "TV: total variation, the baseline.": (rows.method == "tv").any(),
        "Network's start: the estimate that a network is given.": len(starts),
        "Quick TV has few iterations and an untuned weight.": any("quick TV" in s for s in starts),
        "Equal voxels: gradients accumulate, so that training sees as much as with the largest "
        "patch.": rows.equal[rows.trains].nunique() > 1,
        **{"{}: {}.".format(*words.MEMORY_KINDS[kind]): True for kind in results.memory_kinds},
        "Forecast: of that peak. Seen: in all training patches. One scan: its reconstruction, "
        "with its start.": rows.trains.any(),
        "Shipped weights: not from scratch; the costs leave out their own training.": shipped,
        f"{OOM}, {CROSS}: ran out of memory.": (rows.status == "out_of_memory").any(),
    }
    return [note for note, applies in notes.items() if applies]


def seed_count(rows: pd.DataFrame) -> str:
    """Such as "3 to 5 seeds", of the rows that have a spread; empty if none has."""
    counts = sorted(set(rows.scored) - {0, 1})
    return " to ".join(map(str, counts[:1] + counts[1:][-1:])) + " seeds" if counts else ""

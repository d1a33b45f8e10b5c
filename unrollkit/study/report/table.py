"""A study's tables, as plain text that any format can render."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from unrollkit.study.report import words
from unrollkit.study.report.effects import Effect, cost, effects, importances, steps
from unrollkit.study.report.findings import SLACK, findings, published
from unrollkit.study.report.names import Row, each
from unrollkit.study.report.results import START, Results
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.report.sentences import mean_text
from unrollkit.study.report.verdict import compare

ABSENT, CROSS, FRONT, OOM = "–", "✗", "★", "OOM"
_COSTS = {"Step": STEP_TIME, "Training": TRAINING, "Seen": "voxels_seen"}
_COSTS["One scan"] = "reconstruct_seconds"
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


def cost_column(rows: pd.DataFrame, name: str, key: str, oom: str = CROSS) -> Columns:
    """A column in one unit, which its heading gives. There is none if no row has the figure."""
    if rows[key].isna().all() and oom != OOM:
        return {}
    unit, size = words.unit_of(key, rows[key].dropna())
    text = column(key, lambda value: words.three_digits(value / size), oom)
    return {f"{name} ({unit})": lambda row: text(row) if row.name in rows.index else ABSENT}


def sampling_columns(samplings: Sequence[str]) -> Columns:
    return {
        heading.format(words.sampling_name(sampling)): column(f"{score}_{sampling}", write)
        for score, heading, write in (
            ("psnr", "PSNR {} (dB)", None),
            ("ssim", "SSIM {}", "{:.3f}".format),
        )
        for sampling in samplings
    }


def row_name(row: Row) -> str:
    ended = row.status in ("done", "out_of_memory")
    return str(row.name) + f" ({words.status_name(row.status)})" * (not ended)


def study_tables(results: Results) -> list[Table]:
    """The study's own table, and then the other one if there are scores for each sampling."""
    rows, notes = results.rows, _key(results)
    columns: Columns = {"Test PSNR (dB)": column("psnr")}
    if results.kind == "recipe":
        pairs = steps(results, rows[rows.scored > 0])
        gains = {pair[0].name: compare(results, [pair]).starred for pair in pairs}
        columns["Gain (dB)"] = lambda row: gains.get(row.name, ABSENT)
        notes.append("Gain: in test PSNR over the row before; * may be chance.")
    external = {"External PSNR (dB)": column(EXTERNAL)} if rows[EXTERNAL].notna().any() else {}
    own = {f"Test {results.names.get(k, k)}": column(k, "{:#.4g}".format) for k in results.metrics}
    columns |= external | {"Test SSIM": column("ssim", "{:.3f}".format)} | own
    columns |= {"Val. PSNR (dB)": column("val_psnr", "{:.2f}".format)} | _costs(results)
    summary = _table("Results", results, columns, notes)
    title, columns = "Test scores for each sampling", sampling_columns(results.samplings)
    if results.kind == "baselines" and columns:
        return [_table(title, results, columns | external | own | _costs(results), notes), summary]
    scores = _table(title, results, columns, [])
    lines = [line for line in scores.lines if set(line.texts[1:]) != {ABSENT}]
    return [summary, scores._replace(lines=lines)] if results.samplings[1:] else [summary]


def leading_tables(results: Results, most: int) -> list[Table]:
    """The tables that answer the study's question, with the `most` largest effects."""
    return [*findings_table(results), *effects_table(results, most), *importance_table(results)]


def effects_table(results: Results, most: int | None = None) -> list[Table]:
    lines, found = [], effects(results)
    for effect in found[:most]:
        gap, costs = effect.difference, (cost(effect.pairs, key) for key in (MEMORY, TRAINING))
        texts = [_change(results, effect), words.signed(gap.gain), gap.interval, gap.verdict]
        lines.append(Line([*texts, *map(_ratio, costs), _gain(published(effect))]))
    headings = ["Change", "Gain (dB)", "95% interval", "Verdict", "Memory", "Time", "Paper (dB)"]
    notes = [
        "In test PSNR, between cells that differ in one setting; for methods that share no cell, "
        "between the best of each by validation. Memory and time are those of training, as ratios.",
        "Paper: the gain that Vo and Tachella publish, on their own data and at their size.",
    ]
    notes += [f"effects.csv has {len(found) - len(lines)} smaller effects."] * (
        len(found) > len(lines)
    )
    return [Table("What each setting does", headings, lines, notes)] * bool(lines)


def findings_table(results: Results) -> list[Table]:
    lines = [
        Line([
            f"{line.finding}, with {line.problem}" if line.problem else line.finding,
            line.paper,
            _gain(line.psnr_gain),
            f"{_gain(line.low)} to {_gain(line.high)}" if pd.notna(line.low) else ABSENT,
            _ratio(line.memory_ratio),
            _ratio(line.time_ratio),
            line.verdict + f": {line.reason}" * bool(line.reason),
        ])
        for line in findings(results).itertuples()
    ]  # fmt: skip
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


def _change(results: Results, effect: Effect) -> str:
    """Such as "K=1 → K=2 (Unrolled 3D, mean of 4 pairs)"."""
    (after, before), axis, names = effect.pairs[0], effect.axis, results.names
    if axis == "label" or (axis == "method" and len(effect.pairs) == 1):
        return effect.within
    if axis == "method":
        ends = [before.method_name, after.method_name]
    elif axis == "dims":
        ends = [f"{r.dims}D {r.settings['patch']}".replace("x", "×") for r in (before, after)]
    else:
        ends = [words.setting_text(axis, value, names, after.method) for value in effect[1:3]]
    pairs = f"mean of {len(effect.pairs)} pairs" if effect.pairs[1:] else ""
    within = ", ".join(filter(None, [effect.within, pairs]))
    return " → ".join(ends) + f" ({within})" * bool(within)


def _gain(value: float) -> str:
    return ABSENT if math.isnan(value) else words.signed(value)


def _ratio(value: float) -> str:
    return ABSENT if math.isnan(value) else f"×{value:.2f}"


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
    each_problem = " in each problem" * (rows.problem.nunique() > 1)
    external = ", ".join(sorted(set(results.trials.external_set) - {""}))
    shipped = any(words.is_shipped(settings.get("network.weights")) for settings in rows.settings)
    starts = rows.family[rows.method == START]
    notes = {
        f"±: standard deviation over {seeds}.": seeds,
        f"Bold: the best by validation PSNR{each_problem}.": _contested(rows).any(),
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
        "Passes: of a reconstruction, as a mean over the seeds.": (rows.passes > 1).any(),
        "Stages kept: of those trained, by validation.": rows.stages.notna().any(),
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
    scored = rows.psnr.where(rows.method != START).groupby(rows.problem).transform("count")
    return rows.chosen & (scored > 1)


def _table(title: str, results: Results, columns: Columns, notes: list[str]) -> Table:
    lines, bold = [], _contested(results.rows)
    for row in each(results.rows):
        name = row_name(row) + f" {FRONT}" * bool(row.on_front and notes)
        texts = [name, *(text(row) for text in columns.values())]
        lines.append(Line(texts, not row.seeds, bool(bold[row.name])))
    return Table(title, ["Method", *columns], lines, notes)

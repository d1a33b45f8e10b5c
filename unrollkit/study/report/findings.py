"""What the figures say, in sentences: the answer, which rows to compare, and caveats."""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pandas as pd

from unrollkit.study.report.names import Row, each, name_without
from unrollkit.study.report.results import START, Results, best
from unrollkit.study.report.saved import EXTERNAL, MEMORY, STEP_TIME, TRAINING, of_problem
from unrollkit.study.report.verdict import compare
from unrollkit.study.report.words import (
    bytes_text,
    counted,
    memory_name,
    plain,
    seconds_text,
    signed,
    status_name,
)
from unrollkit.training.record import INVERSE_CRIME


def mean_text(row: Row, key: str) -> str:
    """Such as "27.84 ± 0.07"."""
    return " ± ".join(f"{row[k]:.2f}" for k in (key, f"{key}_sd") if not math.isnan(row[k]))


def answers(results: Results) -> list[tuple[str, list[str]]]:
    """The report's opening. For each problem: lead sentences, each with those that detail it."""
    found = []
    for chosen in each(results.rows[results.rows.chosen]):
        rows = results.rows[(results.rows.problem == chosen.problem) & results.rows.psnr.notna()]
        where = f"With {chosen.problem_name}: " if chosen.problem_name else ""
        within = f" within {bytes_text(results.budget)}" if results.budget < math.inf else ""
        lead = f"{_quoted(chosen)} has the best validation PSNR{within}, and scores "
        lead += f"{mean_text(chosen, 'psnr')} dB on the test volumes"
        lead += f" over {chosen.scored} seeds." if chosen.scored > 1 else "."
        lines = [_sentence(results, chosen, rival) for rival in rivals(results, chosen)]
        for model in each(best(rows[rows.trains & rows.competes])):
            starts = rows[(rows.method == START) & (rows.start_id == model.start_id)]
            lines += [_sentence(results, model, start) for start in each(starts)]
            if (starts.val_psnr > model.val_psnr).any():
                lines.append(f"On validation, {_quoted(model)} is worse than its own start.")
        sections = [(lead, lines), _budgets(rows), _trades(results, rows), _external(results, rows)]
        if chosen.trains and results.kind.plots[0] == "tradeoff":  # Its question is the budget.
            sections.insert(0, sections.pop(1))
        found += [(where + text, lines) for text, lines in sections if text]
    return found


def _quoted(row: Row) -> str:
    name = name_without(row, *filter(of_problem, row.details))
    if row.method == START:
        return name.replace("Network's", "the network's")
    return (f"“{name}”" if row.label or "," in name else name) + row.survivors


def _sentence(results: Results, row: Row, other: Row, key: str = "psnr") -> str:
    volumes = "external" if key == EXTERNAL else "test"
    text = compare(results, row, other, key).sentence(_quoted(row), _quoted(other), volumes)
    return text[0].upper() + text[1:]


def _budgets(rows: pd.DataFrame) -> tuple[str, list[str]]:
    front, lines = rows[rows.on_front].sort_values(["memory_kind", MEMORY]), []
    lead = "Each memory budget has its best model, chosen by validation PSNR."
    for row in each(front):
        time = f" trains in {seconds_text(row[TRAINING])} and" if row[TRAINING] > 0 else ""
        external = f" ({mean_text(row, EXTERNAL)} on the external ones)" * pd.notna(row[EXTERNAL])
        lines.append(
            f"From {bytes_text(row[MEMORY])} of {memory_name(row.memory_kind)}, choose "
            f"{_quoted(row)}: it{time} scores {mean_text(row, 'psnr')} dB on the test "
            f"volumes{external}."
        )
    for rival in each(best(rows[~rows.trains & rows.competes])):
        but = f" But {_quoted(rival)} does better on validation"
        if (beaten := front.val_psnr < rival.val_psnr).all():
            lead += f"{but} than any of them."
        else:
            lines = [line + f"{but}." * lost for line, lost in zip(lines, beaten, strict=True)]
    return lead if lines and rows.trains.sum() > 1 else "", lines


def voxel_partner(rows: pd.DataFrame, row: Row) -> Row | None:
    """The row at equal steps whose voxels a row at equal voxels matches: the curves meet there."""
    same = rows[(rows.equal == "steps") & np.isclose(rows.voxels_seen, row.voxels_seen, rtol=0.02)]
    curve = name_without(row, "patch", "voxels")
    return next((one for one in each(same) if name_without(one, "patch", "voxels") == curve), None)


def _trades(results: Results, rows: pd.DataFrame) -> tuple[str, list[str]]:
    """The smallest patch at equal voxels, against itself at equal steps and against the largest."""
    lines: list[str] = []
    by_steps = {name_without(row): row for row in each(rows[rows.equal == "steps"])}
    for row in each(rows[rows.equal == "voxels"].sort_values(MEMORY).drop_duplicates("family")):
        for cost, key, more, less in (
            ("time on the same patch", TRAINING, row, by_steps.get(name_without(row, "voxels"))),
            ("memory for the same voxels", MEMORY, voxel_partner(rows, row), row),
        ):
            if more is not None and less is not None and less[key] > 0 and more[key] > 0:
                lines.append(
                    f"Spending {more[key] / less[key]:.1f} times the {cost} changes test PSNR by "
                    f"{signed(more.psnr - less.psnr)} dB. {_sentence(results, more, less)}"
                )
    lead = "A small patch can see as many voxels as a large one by accumulating gradients."
    return lead * bool(lines), lines


def _external(results: Results, rows: pd.DataFrame) -> tuple[str, list[str]]:
    rows = rows[rows[EXTERNAL].notna() & (rows.method != START)]
    if len(rows) < 2:
        return "", []
    picked = best(rows[rows.competes], "trains").sort_values("trains", ascending=False)
    lines = [_sentence(results, *pair, EXTERNAL) for pair in pairwise(each(picked))]
    test, external = (np.subtract.outer(*[rows[key].to_numpy()] * 2) for key in ("psnr", EXTERNAL))
    reversal = np.minimum(test, -external)
    if not (count := int((reversal >= 0.005).sum())):
        return "The external set ranks the rows as the test volumes do.", lines
    i, j = np.unravel_index(reversal.argmax(), reversal.shape)
    first, second = rows.iloc[i], rows.iloc[j]
    sure = all(compare(results, first, second, key).significant for key in ("psnr", EXTERNAL))
    lines.append(
        f"The clearest reversal: {_quoted(first)} is {test[i, j]:.2f} dB above {_quoted(second)} "
        f"on the test volumes, and {-external[i, j]:.2f} dB below it on the external ones. "
        + ("Both 95% intervals leave out zero." if sure else "That may be chance.")
    )
    return (
        f"The external set ranks the rows differently: {count} of {math.comb(len(rows), 2)} pairs "
        f"change places, and {_quoted(rows.loc[rows[EXTERNAL].idxmax()])} scores highest."
    ), lines


def rivals(results: Results, chosen: Row) -> list[Row]:
    """Validation's pick of each other method or network on the same problem, strongest first."""
    rows = results.rows
    other = (rows.method != chosen.method) | (rows.network != chosen.network)
    peers = rows[(rows.problem == chosen.problem) & rows.competes & rows.psnr.notna() & other]
    return each(best(peers, "method", "network").sort_values("psnr", ascending=False))


def neighbours(results: Results) -> list[tuple[Row, Row]]:
    """The comparisons that this kind of study is run for. None crosses from problem to problem."""
    groups = results.rows[results.rows.trains].groupby("problem", sort=False)
    pairs = (pair for _, rows in groups for c in _chains(results, rows) for pair in pairwise(c))
    return [(after, before) for before, after in pairs if after.scored and before.scored]


def _chains(results: Results, rows: pd.DataFrame) -> list[list[Row]]:
    def split(rows: pd.DataFrame, keys: list[str]) -> list[list[Row]]:
        return [each(chain) for _, chain in rows.groupby(np.array(keys, object), sort=False)]

    def along(key: str, rows: pd.DataFrame) -> list[list[Row]]:
        return split(rows, [name_without(row, key) for row in each(rows)])

    match results.kind.pairs:
        case "step":  # A row with no score breaks the chain: its gain must not go to the next.
            own = [[d[key] for key in d if key != "network.weights"] for d in rows.details]
            variants = zip(own, rows.label, strict=True)
            return split(rows, [str(details) if label else "" for details, label in variants])
        case "changes":  # Each approximation against the exact operator, then partitioning.
            patches = split(rows, [f"{s['method']} {s.get('patch')}" for s in rows.settings])
            return [[one, b] for one, *others in patches for b in others] + along("patch", rows)
        case "dims":
            picked = best(rows, "method", "network", "dims").sort_values("dims")
            return split(picked, list(picked.method + picked.network))
    keys = {"patch": ["patch", "voxels"], "x": [results.study["plot"].get("x")]}
    along_keys = (keys | {"axes": results.study["axes"]}).get(results.kind.pairs or "", [])
    return [chain for key in along_keys for chain in along(key, rows[rows.scored > 0])]


def progress(results: Results) -> str:
    """Such as "5 of 7 trials done, 1 out of memory, 1 unfinished"."""
    counts = results.trials.drop_duplicates("trial_id").status.value_counts(sort=False)
    others = (f"{n} {status_name(str(status))}" for status, n in counts.items() if status != "done")
    return ", ".join([f"{counts.get('done', 0)} of {counted(counts.sum(), 'trial')} done", *others])


def mixed_versions(results: Results) -> list[str]:
    codes = {one.get("code") for one in results.trials[results.trials.status == "done"].versions}
    if len(codes) > 1:
        return [
            f"The trials come from {len(codes)} versions of unrollkit's code, which may itself "
            "have moved their scores. --rerun runs them all with one."
        ]
    if codes and results.study.get("code") not in (None, *codes):
        return ["The trials are reused from another version of unrollkit. --rerun renews them."]
    return []


def caveats(results: Results) -> list[str]:
    """What a reader must know before comparing rows."""
    rows, trials, notes = results.rows, results.trials, list(results.study.get("notes", ()))
    done = trials[trials.status == "done"]
    if (trials.status == "unfinished").any():
        notes.append(f"This study is not finished: {progress(results)}.")
    if (crimes := done.notes.map(lambda said: INVERSE_CRIME in said)).any():
        problems = "; ".join(rows.problem_name[done.row[crimes]].unique())
        notes.append(f"With {problems}: " * (not crimes.all()) + INVERSE_CRIME)
    if 1 in (seeds := list(rows.seeds[rows.seeded & (rows.seeds > 0)])):
        notes.append(
            f"{'Each row has' if max(seeds) == 1 else 'Some rows have'} one seed, and one seed "
            "gives no spread: a small difference may be chance. Add --seeds 3 to measure it."
        )
    chose = {
        t.figures.get("passes")
        for t in done.itertuples()
        if t.settings.get("inference.passes") == "auto"
    }
    if len(chose) > 1:
        notes.append(
            "With inference.passes=auto some trials reconstruct in one pass and others in two, "
            "which moves their scores too: see the column Passes. Set it to 1 or 2 to compare."
        )
    if len(kinds := memory_kinds(rows)) > 1:
        names = " and ".join(map(memory_name, kinds))
        notes.append(f"{names} are different measures: each has its own axis and its own front.")
    timed = done.hardware[[bool({STEP_TIME, "reconstruct_seconds"} & set(f)) for f in done.figures]]
    if len({(one.get("device"), one.get("threads")) for one in timed}) > 1:
        notes.append("Trials ran on different devices or thread counts: times do not compare.")
    if rows.problem.nunique() > 1:
        notes.append(
            f"The rows belong to {rows.problem.nunique()} problems, which differ in their data, "
            "operator or scoring: scores compare only within one."
        )
    return notes + mixed_versions(results)


def memory_kinds(rows: pd.DataFrame) -> list[str]:
    return sorted(set(rows.memory_kind) - {""})


def remarks(results: Results) -> list[str]:
    """Why trials did not finish, and their notes, such as on repairs of scans, each said once."""
    said: dict[str, dict[str, None]] = defaultdict(dict)
    for trial in results.trials.itertuples():
        texts = [note for note in trial.notes if note != INVERSE_CRIME]
        if trial.status not in ("done", "pruned") and trial.reason:
            texts.append(f"{status_name(trial.status)}: {trial.reason}")
        for text in texts:
            said[plain(text)][trial.row] = None
    lines, total = [], results.trials.row.nunique()
    for text, names in said.items():
        who = "; ".join(names) if len(names) <= 3 else f"{len(names)} of {total} rows"
        lines.append(text if len(names) == total else f"{who} – {text}")
    return lines

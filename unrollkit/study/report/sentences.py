"""What the figures say, in sentences: the answer, and the caveats."""

import math
from collections import defaultdict
from itertools import combinations, pairwise

import pandas as pd

from unrollkit.study.report import words
from unrollkit.study.report.names import Row, each, name_without
from unrollkit.study.report.results import START, Results, best
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, TRAINING, of_problem
from unrollkit.study.report.verdict import ONE_SEED, compare
from unrollkit.study.report.words import bytes_text, counted, quantity, status_name
from unrollkit.training.record import INVERSE_CRIME

#: A gap in dB that is worth neither more memory nor a mention.
NEGLIGIBLE = 0.1
#: A lead sentence, and those that detail it.
Answer = tuple[str, list[str]]


def mean_text(row: Row, key: str) -> str:
    """Such as "27.84 ± 0.07"."""
    return " ± ".join(f"{row[k]:.2f}" for k in (key, f"{key}_sd") if not math.isnan(row[k]))


def answers(results: Results) -> list[Answer]:
    """The report's opening, problem by problem."""
    found = []
    for _, rows in results.rows.groupby("problem", sort=False):
        where = f"With {name}: " if (name := rows.problem_name.iloc[0]) else ""
        scored = rows[rows.psnr.notna()]
        parts = [_too_large(results, rows), _choice(results, scored)]
        parts += [_budgets(results, scored), _external(results, scored)]
        found += [(where + lead, lines) for lead, lines in parts if lead]
    return found


def _quoted(row: Row) -> str:
    name = name_without(row, *filter(of_problem, row.details))
    if row.method == START:
        return name.replace("Network's", "the network's")
    name = "total variation (TV)" if name == "TV" else name
    return (f"“{name}”" if row.label or "," in name else name) + row.survivors


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _sentence(results: Results, row: Row, other: Row, key: str = "psnr") -> str:
    """Who beats whom, by how much, and how sure that is. The higher row is the subject."""
    row, other = (row, other) if row[key] >= other[key] else (other, row)
    gap, part = compare(results, [(row, other)], key), "external" if key == EXTERNAL else "test"
    first, second = _capital(_quoted(row)), _quoted(other)
    text = f"{first} scores {gap.gain:.2f} dB above {second}"
    if gap.clears():
        text = f"{first} beats {second} by {gap.gain:.2f} dB"
    if math.isnan(gap.margin):
        text += f" on the {part} set"
    else:
        interval = words.interval_text(*gap.interval)
        text += f" (95% interval{' over volumes' * gap.one_seed} {interval})"
        text += f" and is ahead on {gap.ahead} {part} volumes"
    text += "." if gap.clears() else f". A verdict needs {gap.needs()}."
    if key == "psnr" and pd.notna(row.ssim + other.ssim):
        ssim = compare(results, [(other, row)], "ssim")
        if (most := (ssim.by_volume > 0).mean() > 0.5) or ssim.gain >= 0.0005:
            where = f"on {ssim.ahead} volumes" if most and ssim.by_volume.size > 1 else "on average"
            text += f" The scores disagree: {second} has the better SSIM {where}."
    return text


def _too_large(results: Results, rows: pd.DataFrame) -> Answer:
    needs = rows[MEMORY].fillna(rows[FORECAST])[rows.trains]
    fitting = rows.trains & rows.competes & ~rows.status.isin(["skipped", "out_of_memory"])
    if results.budget == math.inf or fitting.any() or not needs.notna().any():
        return "", []
    line = f"The smallest, {_quoted(rows.loc[needs.idxmin()])}, needs {bytes_text(needs.min())}."
    return f"No network fits the budget of {bytes_text(results.budget)}.", [line]


def _choice(results: Results, rows: pd.DataFrame) -> Answer:
    """What validation chooses, against its pick of each other network and the best baseline."""
    if not rows.chosen.any():
        return "", []
    chosen = rows[rows.chosen].iloc[0]
    within = f" within {bytes_text(results.budget)}" if results.budget < math.inf else ""
    lead = f"{_capital(_quoted(chosen))} has the best validation PSNR{within}, and scores "
    lead += f"{mean_text(chosen, 'psnr')} dB on the test volumes"
    lead += f" over {chosen.scored} seeds." if chosen.scored > 1 else "."
    alike = (rows.method == chosen.method) & (rows.network == chosen.network)
    others = best(rows[rows.competes & ~alike], "method", "network")
    rivals = [*each(others[others.dims == 0][:1]), *each(others[others.dims > 0])]
    lines = [_sentence(results, chosen, rival) for rival in rivals]
    for model in each(best(rows[rows.trains & rows.competes])):
        starts = rows[(rows.method == START) & (rows.start_id == model.start_id)]
        lines += [_sentence(results, model, start) for start in each(starts)]
    near = rows[rows.on_front & (rows.val_psnr > chosen.val_psnr - NEGLIGIBLE)]
    near = near[(near.memory_kind == chosen.memory_kind) & (near[MEMORY] < 0.8 * chosen[MEMORY])]
    for row in each(near.nsmallest(1, MEMORY)):
        lines.append(
            f"{_capital(_quoted(row))} comes within {chosen.val_psnr - row.val_psnr:.2f} dB of it "
            f"on validation, with {row[MEMORY] / chosen[MEMORY]:.0%} of the memory."
        )
    return lead, lines


def _budgets(results: Results, rows: pd.DataFrame) -> Answer:
    """The front, without the models that add next to nothing to a smaller one."""
    advised: list[Row] = []
    for row in each(rows[rows.on_front].sort_values(["memory_kind", MEMORY])):
        smaller = [one.val_psnr for one in advised if one.memory_kind == row.memory_kind]
        advised += [row] * (row.val_psnr >= max(smaller, default=-math.inf) + NEGLIGIBLE)
    if len(advised) < 2 or results.kind not in words.BY_MEMORY:
        return "", []
    lines, baselines = [], each(best(rows[~rows.trains & rows.competes]))
    for row in advised:
        time = f" trains in {quantity(row[TRAINING], TRAINING)} and" if row[TRAINING] > 0 else ""
        better = (_quoted(one) for one in baselines if one.val_psnr > row.val_psnr)
        lines.append(
            f"From {bytes_text(row[MEMORY])} of {words.memory_name(row.memory_kind)}: "
            f"{_quoted(row)}, which{time} scores {mean_text(row, 'psnr')} dB."
            + "".join(f" But {name} does better on validation." for name in better)
        )
    return "Each memory budget has its best model, chosen by validation PSNR.", lines


def _external(results: Results, rows: pd.DataFrame) -> Answer:
    rows = rows[rows[EXTERNAL].notna() & (rows.method != START)].sort_values("psnr")
    if len(rows) < 2:
        return "", []
    picked = best(rows[rows.competes], "trains")
    lines = [_sentence(results, *pair, EXTERNAL) for pair in pairwise(each(picked))]
    reversals = [
        (gap, a, b)
        for b, a in combinations(each(rows), 2)
        if (gap := min(a.psnr - b.psnr, b[EXTERNAL] - a[EXTERNAL])) >= NEGLIGIBLE
        if all(compare(results, [(a, b)], key).clears() for key in ("psnr", EXTERNAL))
    ]
    if not reversals:
        return "The external set reverses no clear ranking of the test volumes.", lines
    _, a, b = max(reversals, key=lambda reversal: reversal[0])
    lines.append(
        f"The clearest: {_quoted(a)} is {a.psnr - b.psnr:.2f} dB above {_quoted(b)} on the test "
        f"volumes, and {b[EXTERNAL] - a[EXTERNAL]:.2f} dB below it on the external ones."
    )
    return f"The external set reverses the order of {counted(len(reversals), 'pair')}.", lines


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


def _below_start(rows: pd.DataFrame) -> list[str]:
    starts = {"psnr": "start_psnr", "val_psnr": "start_val_psnr", EXTERNAL: "external_start_psnr"}
    parts, lines = dict(zip(starts, ("test", "validation", "external"), strict=True)), []
    for row in each(rows):
        losses = {parts[key]: row.get(start, math.nan) - row[key] for key, start in starts.items()}
        said = [f"{x:.2f} dB on the {part} volumes" for part, x in losses.items() if x >= 0.005]
        lines += [f"“{row.name}” ends below its own start: by {' and '.join(said)}."] * bool(said)
    return lines


def caveats(results: Results) -> list[str]:
    """What a reader must know before comparing rows."""
    rows, trials = results.rows, results.trials
    done, seeds = trials[trials.status == "done"], rows.seeds[rows.seeded & (rows.seeds > 0)]
    crimes = done.notes.map(lambda said: INVERSE_CRIME in said).astype(bool)
    where = f"With {'; '.join(rows.problem_name[done.row[crimes]].unique())}: "
    timed = done.hardware[[any("seconds" in key for key in figures) for figures in done.figures]]
    notes = {
        f"This study is not finished: {progress(results)}.": "unfinished" in set(trials.status),
        where * (not crimes.all()) + INVERSE_CRIME: crimes.any(),
        f"{'Each row has' if (seeds == 1).all() else 'Some rows have'} one seed. An interval then "
        f"covers only the choice of volumes, and a verdict needs it {ONE_SEED} dB clear of zero. "
        "--seeds 3 measures the spread of training.": (seeds == 1).any(),
        "Trials ran on different devices or thread counts: times do not compare.": (
            len({(one.get("device"), one.get("threads")) for one in timed}) > 1
        ),
        f"The rows belong to {rows.problem.nunique()} problems, which differ in their data, "
        "operator or scoring: scores compare only within one.": rows.problem.nunique() > 1,
    }
    said = [*results.study.get("notes", ()), *(note for note in notes if notes[note])]
    return [*_below_start(rows), *said, *mixed_versions(results)]


def remarks(results: Results) -> list[str]:
    """Why trials did not finish, and their notes, such as on repairs of scans, each said once."""
    said: dict[str, dict[str, None]] = defaultdict(dict)
    for trial in results.trials.itertuples():
        texts = [note for note in trial.notes if note != INVERSE_CRIME]
        if trial.status not in ("done", "pruned") and trial.reason:
            texts.append(f"{status_name(trial.status)}: {trial.reason}")
        for text in texts:
            said[words.plain(text)][trial.row] = None
    lines, total = [], results.trials.row.nunique()
    for text, names in said.items():
        who = "; ".join(names) if len(names) <= 3 else f"{len(names)} of {total} rows"
        lines.append(text if len(names) == total else f"{who} – {text}")
    return lines

"""Everything that a study reports, built from `study.json` and the trial folders alone."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from csv import DictReader
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console

from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path
from unrollkit.study.report import csv, page, render, sentences, slices, table, words
from unrollkit.study.report.effects import COLUMNS, effects
from unrollkit.study.report.figure import figure_style
from unrollkit.study.report.findings import findings
from unrollkit.study.report.results import Results, load_results
from unrollkit.study.space import read_names

#: The terminal shows so many effects, and leaves the rest to the page.
_MOST_EFFECTS = 8


def report(
    study: str | os.PathLike[str],
    *,
    names: Mapping[str, str] | None = None,
    panels: Sequence[str] = (),
    width: float = page.WIDE,
    style: Mapping[str, Any] | None = None,
) -> tuple[pd.DataFrame, Figure]:
    """A study's table and plot, to restyle for a paper. It writes nothing and runs no user's code.

    Args:
        study: the study's folder, such as `runs/patch_size`.
        names: readable names, as under `names` in a search space.
        panels: the columns of the table to plot, one panel each. By default, those of the report.
        width: the figure's width in inches. Panels that do not fit side by side are stacked.
        style: Matplotlib's `rcParams` to draw with.

    Returns:
        A DataFrame with one row for each combination of settings, indexed by its name, and a
        Matplotlib `Figure`. The table has the columns of `results.csv` as means over the finished
        `seeds`, each with its standard deviation as `psnr_sd` and so on. `chosen` marks the row
        with the best validation PSNR.

    Examples:
        ```python
        table, figure = uk.report("runs/patch_size", panels=["psnr"], width=3.5)
        figure.savefig("curve.pdf")
        ```
    """
    results = load_results(Path(study).expanduser(), read_names(names or {}))
    _refuse_loss(Path(study).expanduser(), results)
    rows, panels = results.rows, [panels] if isinstance(panels, str) else panels
    measured = [k for k in rows if f"{k}_sd" in rows and rows[k].notna().any()]
    if missing := [key for key in panels if key not in measured]:
        raise UnrollkitError(
            f"This study has no {missing[0]} to plot. It has {', '.join(measured)}."
        )
    keys = list(dict.fromkeys(["method", "patch", *csv.varied_settings(results)]))
    means = pd.DataFrame(list(rows.settings), rows.index, keys)
    facts = ["equal", "status", "seeds", "chosen", "on_front", "memory_kind"]
    columns = [*facts, *(key + suffix for key in measured for suffix in ("", "_sd"))]
    means[columns] = rows[columns]
    with figure_style(style):
        return means, page.main_plot(results, width, panels)


def build_report(folder: Path, again: bool = False) -> list[Path]:
    """Write a study's results, finished or not, and return the files.

    `again` refuses to replace a report by one that holds less.
    """
    results = load_results(folder)
    if again:
        _refuse_loss(folder, results, pictures=True)
    # The numbers come before the pictures, which are likelier to fail.
    frames = {csv.RESULTS_FILE: csv.trial_table(results), csv.SCORES_FILE: csv.scan_table(results)}
    frames["effects.csv"] = effects(results)[COLUMNS]
    frames |= {"findings.csv": findings(results)} if results.kind == "findings" else {}
    paths = [csv.write_csv(folder / name, frame) for name, frame in frames.items()]
    name = results.study["name"]
    tex = (
        render.latex(one, results.title, f"{name} {one.title}" if index else name)
        for index, one in enumerate(_to_publish(results))
    )
    paths.append(_write(folder / "table.tex", "\n".join(["% Needs booktabs and graphicx.", *tex])))
    paths.append(_write(folder / "table.md", markdown(results)))
    with figure_style():
        pictures, drawn = page.draw(results, folder)
    return [_write(folder / "report.html", page.html(results, pictures)), *drawn, *paths]


def _refuse_loss(folder: Path, results: Results, pictures: bool = False) -> None:
    """The report's own files tell what the trials' folders once held."""
    done = results.trials[results.trials.status == "done"]
    had, has = Counter[str](), Counter({t.trial_id: len(t.scans) + 1 for t in done.itertuples()})
    for path in filter(Path.is_file, (folder / csv.RESULTS_FILE, folder / csv.SCORES_FILE)):
        lines = DictReader(path.read_text("utf-8-sig", "replace").splitlines(keepends=True))
        had.update(str(one.get("trial_id")) for one in lines if one.get("status") in (None, "done"))
    lost = (had - has).keys() & set(results.trials.trial_id)
    if pictures and any(folder.glob("*_slices.png")):
        lost |= {t.trial_id for t in done.itertuples() if not slices.load_slices(t.folder)}
    if lost:
        raise UnrollkitError(
            f"The report in {folder} holds results that {folder.resolve().parent / 'trials'} lacks "
            f"for {words.counted(len(lost), 'trial')}, such as {min(lost)}, so it is left as it "
            "is. Open its report.html, or copy the folder `trials` beside the study's."
        )


def print_table(folder: Path, console: Console) -> None:
    """Print the study's answer and its tables, with what is needed to read them."""
    results = load_results(folder)

    def say(lines: Sequence[str], style: str = "") -> None:
        for line in lines:
            console.print(render.terminal_text(line, console, style))

    say([f"{results.title}: {sentences.progress(results)}"], "bold")
    for lead, lines in sentences.answers(results):
        say([lead], "bold")
        say([f"- {line}" for line in lines])
    for one in [*table.leading_tables(results, _MOST_EFFECTS), table.study_table(results)]:
        say([""])
        render.print_rich(one, console)
    say(sentences.caveats(results), "yellow")
    say(sentences.remarks(results), "yellow")


def markdown(results: Results) -> str:
    parts = [*map(render.markdown, _to_publish(results))]
    if lines := [*sentences.caveats(results), *sentences.remarks(results)]:
        parts.append("".join(f"- {render.markdown_text(line)}\n" for line in lines))
    return "\n".join(parts)


def _to_publish(results: Results) -> list[table.Table]:
    main = table.study_table(results)
    return [main, *table.findings_table(results), *table.published_table(results)]


def _write(path: Path, text: str) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path

"""Everything that a study reports, built from `study.json` and the trial folders alone."""

import io
import os
import shlex
from base64 import b64encode
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure
from rich.console import Console

from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path
from unrollkit.study.report import csv, findings, render, slices, words
from unrollkit.study.report.bars import draw_bars
from unrollkit.study.report.curves import draw_axis, draw_tradeoff
from unrollkit.study.report.figure import figure_style, save_figure
from unrollkit.study.report.published import published_tables
from unrollkit.study.report.results import Results, load_results
from unrollkit.study.report.saved import EXTERNAL, MEMORY
from unrollkit.study.report.table import differences_table, passes_column, study_tables
from unrollkit.study.space import read_names

_MOST_REMARKS, _MOST_ANSWERS = 8, 8
#: The widths of a plot in inches: in its file and on a page, and on a phone.
WIDE, NARROW = 11, 4
#: The plots that a kind of study can name: how each is drawn, and its heading.
_PLOTS = {
    "tradeoff": (draw_tradeoff, "Quality and time against memory"),
    "search": (draw_tradeoff, "Validation PSNR against memory"),
    "axis": (draw_axis, "Quality and cost along the swept setting"),
    "rows": (draw_bars, "Quality and cost"),
}


def report(
    study: str | os.PathLike[str],
    *,
    names: Mapping[str, str] | None = None,
    panels: Sequence[str] = (),
    width: float = WIDE,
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
    rows, panels = results.rows, [panels] if isinstance(panels, str) else panels
    measured = [k for k in rows if f"{k}_sd" in rows and rows[k].notna().any()]
    if missing := [key for key in panels if key not in measured]:
        raise UnrollkitError(
            f"This study has no {missing[0]} to plot. It has {', '.join(measured)}."
        )
    keys = list(dict.fromkeys(["method", "patch", *csv.varied_settings(results)]))
    table = pd.DataFrame(list(rows.settings), rows.index, keys)
    facts = ["equal", "status", "seeds", "chosen", "on_front", "memory_kind"]
    columns = [*facts, *(key + suffix for key in measured for suffix in ("", "_sd"))]
    table[columns] = rows[columns]
    with figure_style(style):
        return table, main_plot(results, width, panels)


def chosen_trial_ids(folder: Path) -> set[str]:
    """The trials of the settings that validation chooses."""
    results = load_results(folder)
    done = results.trials[results.trials.status == "done"]
    return set(done.trial_id[done.row.isin(results.rows.index[results.rows.chosen])])


def build_report(folder: Path) -> list[Path]:
    """Write a study's results, finished or not, and return the files."""
    results = load_results(folder)
    # The numbers come before the pictures, which are likelier to fail.
    trials = csv.write_csv(folder / csv.RESULTS_FILE, csv.trial_table(results))
    scans = csv.write_csv(folder / csv.SCORES_FILE, csv.scan_table(results))
    main = [study_tables(results)[0], *published_tables(results)]
    tex = "".join(f"\n{render.latex(table, results.title)}" for table in main)
    tables = [
        _write(folder / "table.tex", f"% Needs booktabs and graphicx.{tex}"),
        _write(folder / "table.md", markdown(results)),
    ]
    with figure_style():
        pictures, drawn = _draw(results, folder)
    page = _write(folder / "report.html", _page(results, pictures))
    return [trials, page, *drawn, scans, *tables]


def print_table(folder: Path, console: Console) -> None:
    """Print the study's answer and its table, with what is needed to read them."""
    results = load_results(folder)

    def say(lines: Sequence[str], style: str = "", most: int | None = None) -> None:
        more = [f"{len(lines) - most} more are in report.html."] if most and lines[most:] else []
        for line in [*lines[:most], *more]:
            console.print(render.terminal_text(line, console, style))

    say([f"{results.title}: {findings.progress(results)}"], "bold")
    answers = findings.answers(results)
    for lead, lines in answers[:_MOST_ANSWERS]:
        say([lead], "bold")
        say([f"- {line}" for line in lines], most=_MOST_ANSWERS)
    say(["The other problems are in report.html."] * (len(answers) > _MOST_ANSWERS) + [""])
    render.print_rich(study_tables(results)[0], console)
    say(findings.caveats(results), "yellow")
    say(findings.remarks(results), "yellow", _MOST_REMARKS)


def markdown(results: Results) -> str:
    parts = [*map(render.markdown, [study_tables(results)[0], *published_tables(results)])]
    if lines := [*findings.caveats(results), *findings.remarks(results)]:
        parts.append("".join(f"- {render.markdown_text(line)}\n" for line in lines))
    return "\n".join(parts)


def main_plot(results: Results, width: float = WIDE, panels: Sequence[str] = ()) -> Figure:
    return _plot(results, _plots(results)[0], width, panels)


def _plots(results: Results) -> tuple[str, ...]:
    """Before there is a curve, each row still has its line."""
    rows = results.rows
    return results.kind.plots if (rows.trains & rows[MEMORY].notna()).any() else ("rows",)


def _plot(results: Results, plot: str, width: float, panels: Sequence[str] = ()) -> Figure:
    return _PLOTS[plot][0](results, width, panels) or draw_bars(results, width, panels)


def _draw(results: Results, folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """The pictures of the page, and the files written for the first plot and the slices."""
    name, plots, paths = folder.resolve().name, list[tuple[str, bytes, bytes]](), list[Path]()
    for plot in _plots(results):
        wide = _plot(results, plot, WIDE)
        paths = paths or save_figure(wide, folder, name)
        png = _png(wide) if plots else paths[0].read_bytes()
        plots.append((_PLOTS[plot][1], png, _png(_plot(results, plot, NARROW))))
    shown, left_out = slices.chosen_slices(results)
    for suffix in ("png", "pdf"):  # An earlier run's slices would pass for this one's.
        (folder / f"{name}_slices.{suffix}").unlink(missing_ok=True)
    if shown:
        share = f", {len(shown)} of {len(shown) + len(left_out)} rows" if left_out else ""
        paths += save_figure(
            slices.draw_slices(shown, results.title + share), folder, f"{name}_slices"
        )
    items = list(shown.items())
    sheets = [
        _png(slices.draw_slices(dict(items[i : i + 3]), "", 3)) for i in range(0, len(items), 3)
    ]
    return {"plots": plots, "sheets": sheets, "left_out": left_out}, paths


def _png(figure: Figure) -> bytes:
    figure.savefig(png := io.BytesIO(), format="png")
    return png.getvalue()


def _page(results: Results, pictures: dict[str, Any]) -> str:
    """`report.html`, which needs no other file, no script and no network."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(status=words.status_name, value=words.value_text)
    environment.filters["png"] = lambda png: f"data:image/png;base64,{b64encode(png).decode()}"
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    trials, (main, *others) = results.trials, study_tables(results)
    done = trials[trials.status == "done"]
    values = pd.DataFrame([{k: words.value_text(v) for k, v in s.items()} for s in trials.settings])
    shared = values.loc[:, values.nunique() == 1].bfill().iloc[0].sort_index().to_dict()
    if passes_column(results) and shared.get("inference.passes") == "auto":
        del shared["inference.passes"]
    facts = {
        heading: done[heading].map(lambda one: ", ".join(map(" ".join, one.items()))).value_counts()
        for heading in ("hardware", "versions")
    }
    external = results.volumes(EXTERNAL)
    return environment.from_string(source).render(
        **pictures,
        study=results.study,
        title=results.title,
        progress=findings.progress(results),
        answers=findings.answers(results),
        caveats=findings.caveats(results),
        remarks=findings.remarks(results),
        tables=[main, *differences_table(results), *others, *published_tables(results)],
        trials=trials.to_dict("records"),
        volumes=results.study["split"] | ({"external": external} if external else {}),
        error_share=slices.ERROR_SHARE,
        facts=facts,
        shared=shared,
        varied=dict.fromkeys(["method", *csv.varied_settings(results), "seed"]),
        command=shlex.join(results.study["command"]),
    )


def _write(path: Path, text: str) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path

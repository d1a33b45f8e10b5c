"""A study's pictures, and `report.html`, which needs no other file, no script and no network."""

import io
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from unrollkit.study.report import csv, sentences, slices, table, words
from unrollkit.study.report.bars import draw_bars
from unrollkit.study.report.curves import draw_axis, draw_tradeoff
from unrollkit.study.report.figure import save_figure
from unrollkit.study.report.kinds import KINDS
from unrollkit.study.report.published import published_tables
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import EXTERNAL, MEMORY

#: The widths of a plot in inches: in its file and on a page, and on a phone.
WIDE, NARROW = 11, 4
#: The plots that a kind of study can name: how each is drawn, and its heading.
_PLOTS = {
    "tradeoff": (draw_tradeoff, "Quality and time against memory"),
    "search": (draw_tradeoff, "Validation PSNR against memory"),
    "axis": (draw_axis, "Quality and cost along the swept setting"),
    "rows": (draw_bars, "Quality and cost"),
}


def main_plot(results: Results, width: float = WIDE, panels: Sequence[str] = ()) -> Figure:
    return _plot(results, _plots(results)[0], width, panels)


def _plots(results: Results) -> tuple[str, ...]:
    """Before there is a curve, each row still has its line."""
    rows = results.rows
    return KINDS[results.kind] if (rows.trains & rows[MEMORY].notna()).any() else ("rows",)


def _plot(results: Results, plot: str, width: float, panels: Sequence[str] = ()) -> Figure:
    return _PLOTS[plot][0](results, width, panels) or draw_bars(results, width, panels)


def draw(results: Results, folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """The pictures of the page, and the files written for the first plot and the slices."""
    name, plots, paths = folder.resolve().name, list[tuple[str, str, str]](), list[Path]()
    for plot in _plots(results):
        wide = _plot(results, plot, WIDE)
        paths = paths or save_figure(wide, folder, name)
        narrow = _plot(results, plot, NARROW)
        plots.append((_PLOTS[plot][1], _png(wide), _png(narrow)))
    shown, left_out = slices.chosen_slices(results)
    for suffix in ("png", "pdf"):  # An earlier run's slices would pass for this one's.
        (folder / f"{name}_slices.{suffix}").unlink(missing_ok=True)
    items, scan, sheets = list(shown.items()), "", []
    if shown:
        scan = slices.scan_name(results.done(results.rows.loc[items[0][0]]).scans.iloc[0])
        share = f", {len(shown)} of {len(shown) + len(left_out)} rows" if left_out else ""
        figure = slices.draw_slices(shown, f"{results.title}: {scan}{share}")
        paths += save_figure(figure, folder, f"{name}_slices")
        parts = [(items[:2], 1.3), *((items[i : i + 3], 0.9) for i in range(2, len(items), 3))]
        sheets = [_png(slices.draw_slices(dict(part), "", side)) for part, side in parts]
    return {"plots": plots, "sheets": sheets, "scan": scan, "left_out": left_out}, paths


def _png(figure: Figure) -> Markup:
    figure.savefig(png := io.BytesIO(), format="png")
    return Markup(f"data:image/png;base64,{b64encode(png.getvalue()).decode()}")


def html(results: Results, pictures: dict[str, Any]) -> str:
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: words.without_folders(value) if type(value) is str else value,
    )
    environment.filters.update(status=words.status_name, value=words.value_text)
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    trials, varied = results.trials, ["method", *csv.varied_settings(results), "seed"]
    done = trials[trials.status == "done"]
    values = pd.DataFrame([{k: words.value_text(v) for k, v in s.items()} for s in trials.settings])
    shared = values.loc[:, values.nunique() == 1].bfill().iloc[0].sort_index()
    facts = {
        heading: done[heading].map(lambda one: ", ".join(map(" ".join, one.items()))).value_counts()
        for heading in ("hardware", "versions")
    }
    external = results.volumes(EXTERNAL)
    return environment.from_string(source).render(
        **pictures,
        study=results.study,
        title=results.title,
        progress=sentences.progress(results),
        answers=sentences.answers(results),
        caveats=sentences.caveats(results),
        remarks=sentences.remarks(results),
        leading=table.leading_tables(results, 40),
        tables=[*table.study_tables(results), *published_tables(results)],
        trials=trials.to_dict("records"),
        volumes=results.study["split"] | ({"external": external} if external else {}),
        error_share=slices.ERROR_SHARE,
        facts=facts,
        shared=shared.drop(varied, errors="ignore").to_dict(),
        varied=dict.fromkeys(varied),
        command=words.command_text(results.study["command"]),
    )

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
from unrollkit.study.report.curves import draw_curves
from unrollkit.study.report.figure import save_figure
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import MEMORY

#: The widths of a plot in inches: in its file and on a page, and on a phone.
WIDE, NARROW = 11, 4


def main_plot(results: Results, width: float = WIDE, panels: Sequence[str] = ()) -> Figure:
    """Before there is a curve, each row still has its line."""
    rows = results.rows
    curves = results.kind not in words.BY_ROW and (rows.trains & rows[MEMORY].notna()).any()
    return (draw_curves if curves else draw_bars)(results, width, panels)


def draw(results: Results, folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """The pictures of the page, and the files written for the plot and the slices."""
    name, wide = folder.resolve().name, main_plot(results)
    paths = save_figure(wide, folder, name)
    plots: dict[str, Any] = {"wide": _png(wide), "narrow": _png(main_plot(results, NARROW))}
    shown, left_out = slices.chosen_slices(results)
    for suffix in ("png", "pdf"):  # An earlier run's slices would pass for this one's.
        (folder / f"{name}_slices.{suffix}").unlink(missing_ok=True)
    items, scan, sheets = list(shown.items()), "", []
    if shown:
        scan = slices.scan_name(results.done(results.rows.loc[items[0][0]]).scans.iloc[0])
        figure = slices.draw_slices(shown, f"{results.title}: {scan}")
        paths += save_figure(figure, folder, f"{name}_slices")
        parts = [(items[:2], 1.3), *((items[i : i + 3], 0.9) for i in range(2, len(items), 3))]
        sheets = [_png(slices.draw_slices(dict(part), "", side)) for part, side in parts]
    return plots | {"sheets": sheets, "scan": scan, "left_out": left_out}, paths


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
    environment.filters["facts"] = lambda facts: ", ".join(map(" ".join, facts.items()))
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    trials, varied = results.trials, ["method", *csv.varied_settings(results), "seed"]
    values = pd.DataFrame([{k: words.value_text(v) for k, v in s.items()} for s in trials.settings])
    shared = values.loc[:, values.nunique() == 1].bfill().iloc[0].sort_index()
    return environment.from_string(source).render(
        **pictures,
        results=results,
        sentences=sentences,
        tables=table,
        error_share=slices.ERROR_SHARE,
        shared=shared.drop(varied, errors="ignore").to_dict(),
        varied=dict.fromkeys(varied),
        command=words.command_text(results.study["command"]),
    )

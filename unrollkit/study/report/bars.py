"""One line per row, with its scores and costs side by side: ablations, recipes and baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unrollkit.study.report import figure as figures
from unrollkit.study.report import words
from unrollkit.study.report.curves import baselines
from unrollkit.study.report.effects import steps
from unrollkit.study.report.figure import GREY, PALETTE, Legend, method_colour
from unrollkit.study.report.names import Row, each
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.report.table import OOM
from unrollkit.study.report.verdict import compare

#: More rows than this make no readable picture; the tables hold them all.
_MOST_ROWS = 40
_TEXT: dict[str, Any] = {"va": "center", "size": "small"}
_TEXT["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}


def draw_bars(results: Results, width: float, keys: Sequence[str] = ()) -> Figure:
    rows, title, by_sampling = results.rows, results.title, results.kind == "baselines"
    # A baseline's line would run through the rows of other problems too.
    if rows.trains.any() and not by_sampling and rows.problem.nunique() == 1:
        rows = rows[rows.trains]
    if len(rows) > _MOST_ROWS:
        title += f", first {_MOST_ROWS} of {len(rows)} rows"
        rows = rows[:_MOST_ROWS]
    usual = ["ssim"] * by_sampling + [EXTERNAL, MEMORY, STEP_TIME]
    keys = keys or ["psnr", *(key for key in usual if rows[key].notna().any())]
    shown = figures.by_memory_kind(rows, keys)
    names = [figures.wrapped(name, 36 if width > 6 else 20, 4) for name in rows.index]
    height = 0.8 + len(rows) * (0.16 + 0.15 * max(name.count("\n") + 1 for name in names))
    figure, (panels,) = figures.panel_grid(title, width, 1, len(shown), height, sharey=True)
    panels[0].set_yticks(range(len(rows)), names)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    legend: Legend = {}
    for axes, (key, own) in zip(panels, shown, strict=True):
        unit = figures.name_axis(axes.xaxis, results, key, own)
        axes.tick_params(axis="y", length=0)
        if key in (MEMORY, STEP_TIME, TRAINING):
            legend |= _draw_costs(axes, rows, own, key, unit)
        elif key in ("psnr", "ssim") and by_sampling and results.samplings:
            legend |= _draw_samplings(axes, rows, key, results.samplings)
        else:
            legend |= _draw_scores(axes, results, rows, key)
    for y, row in enumerate(each(rows)):
        if not row.seeds:
            _note(panels[0], y, OOM if row.status == "out_of_memory" else row.status)
    figures.add_legend(figure, legend)
    return figure


def _draw_scores(axes: Axes, results: Results, rows: pd.DataFrame, key: str) -> Legend:
    """A point for each row, a line for the best baseline, and a recipe's gains."""
    recipe, decibels = results.kind == "recipe" and key == "psnr", key.endswith("psnr")
    pairs = steps(results, rows[rows.scored > 0]) if recipe else []
    previous = {row.name: before for row, before in pairs}
    legend: Legend = {}
    for y, row in enumerate(each(rows)):
        if pd.notna(mean := row[key]):
            axes.errorbar(mean, y, xerr=row[f"{key}_sd"], lw=1, marker="o", c=_colour(row))
            text = f"{mean:.2f}" if decibels else f"{mean:#.3g}"
            if (before := previous.get(row.name)) is not None:
                axes.plot([before.psnr, mean], [rows.index.get_loc(before.name), y], c=GREY, lw=0.7)
                text += f" ({compare(results, [(row, before)]).starred})"
                legend |= {"* May be chance": None} if "*" in text else {}
            _value(axes, mean + np.nan_to_num(row[f"{key}_sd"]), y, text)
    for name, score, near in baselines(results.rows, key)[: int(decibels and rows.trains.all())]:
        if near:
            legend[name] = axes.axvline(
                score, c=GREY, ls=":" if "start" in name else "--", lw=1.1, zorder=1
            )
            axes.update_datalim([(score, 0)], updatey=False)
        else:
            legend[f"← {name}: {score:.2f} dB" + " external" * (key == EXTERNAL)] = None
    if rows[key].notna().any():
        low, high = axes.dataLim.intervalx
        span = max(high - low, 0.5 if decibels else 0.01)
        axes.set_xlim(low - 0.08 * span, high + (0.9 if pairs else 0.4) * span)
    return legend


def _draw_samplings(axes: Axes, rows: pd.DataFrame, score: str, samplings: list[str]) -> Legend:
    legend: Legend = {}
    for index, sampling in enumerate(samplings):
        key = f"{score}_{sampling}"
        legend[words.sampling_name(sampling)] = axes.errorbar(
            rows[key], range(len(rows)), xerr=rows[f"{key}_sd"], marker="osD^vPX*"[index % 8],
            c=PALETTE[(9, 2, 3, 6, 7)[index % 5]], ms=5, ls="none", elinewidth=0.9,
        ).lines[0]  # fmt: skip
    return legend


def _draw_costs(axes: Axes, rows: pd.DataFrame, own: pd.DataFrame, key: str, unit: int) -> Legend:
    """A bar for each measured cost. Memory has a tick at its forecast."""
    legend: Legend = {}
    for row in each(own):
        y, forecast = rows.index.get_loc(row.name), np.nan_to_num(row[FORECAST]) * (key == MEMORY)
        if pd.notna(row[key]):
            axes.barh(y, row[key] / unit, 0.55, color=_colour(row))
            _value(axes, max(row[key], forecast) / unit, y, words.three_digits(row[key] / unit))
            if forecast:
                (legend["Forecast memory"],) = axes.plot(forecast / unit, y, "k|", ms=15, mew=1.3)
        elif forecast:
            _note(axes, y, f"forecast {words.bytes_text(forecast)}")
    axes.set_xlim(0, 1.6 * max(axes.dataLim.x1, 0) or 1)
    return legend


def _colour(row: Row) -> str:
    return method_colour(row.method) if row.trains else GREY


def _value(axes: Axes, x: float, y: int, text: str) -> None:
    axes.annotate(text, (x, y), (7, 0), textcoords="offset points", **_TEXT)


def _note(axes: Axes, y: int, text: str) -> None:
    axes.text(0.03, y, text, transform=axes.get_yaxis_transform(), color=GREY, **_TEXT)

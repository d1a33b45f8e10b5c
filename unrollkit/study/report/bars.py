"""One line per row, with its scores and costs side by side: ablations, recipes and baselines."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unrollkit.study.report import figure as figures
from unrollkit.study.report import words
from unrollkit.study.report.effects import effects
from unrollkit.study.report.names import each
from unrollkit.study.report.results import Results, best
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.report.table import row_name

#: More rows than this make no readable picture; the tables hold them all.
_MOST_ROWS = 40


def draw_bars(results: Results, width: float, keys: Sequence[str] = ()) -> Figure:
    """Beside networks only the best baseline is shown, unless the study is about baselines."""
    rows, by_sampling = results.rows, results.kind == "baselines"
    if rows.trains.any() and not by_sampling:
        rows = rows[rows.trains | rows.index.isin(best(rows[~rows.trains & rows.competes]).index)]
    title = results.title + f", first {_MOST_ROWS} rows" * (len(rows) > _MOST_ROWS)
    rows = rows[:_MOST_ROWS].assign(y=lambda shown: range(len(shown)), gain="")
    usual = ["ssim"] * by_sampling + [EXTERNAL, MEMORY, STEP_TIME]
    keys = keys or ["psnr", *(key for key in usual if rows[key].notna().any())]
    kinds = [rows[rows.memory_kind.isin([kind, ""])] for kind in results.memory_kinds]
    shown = [(key, own) for key in keys for own in (kinds if key == MEMORY else [rows])]
    names = [figures.wrapped(row_name(row), 36 if width > 6 else 20, 4) for row in each(rows)]
    height = 0.8 + len(rows) * (0.16 + 0.15 * max(name.count("\n") + 1 for name in names))
    figure, (panels,) = figures.panel_grid(title, width, 1, len(shown), height, sharey=True)
    panels[0].set_yticks(rows.y, names)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    legend = figures.Legend()
    for step in each(effects(results).query("axis == 'label' and row in @rows.index")):
        unsure = step.verdict.startswith("needs")
        rows.loc[step.row, "gain"] = f" ({words.signed(step.psnr_gain)}{'*' * unsure})"
        legend |= {"* May be chance": None} if unsure else {}
    for axes, (key, own) in zip(panels, shown, strict=True):
        unit = figures.name_axis(axes.xaxis, results, key, own)
        if key in ("psnr", "ssim") and by_sampling and results.samplings:
            legend |= _draw_samplings(axes, rows, key, results.samplings)
        else:
            legend |= _draw_means(axes, own.dropna(subset=key), key, unit)
    figures.add_legend(figure, legend)
    return figure


def _draw_means(axes: Axes, rows: pd.DataFrame, key: str, unit: int) -> figures.Legend:
    """A bar for a cost and a point for a score, with its value. Memory has its forecast too."""
    legend = figures.Legend()
    for row in each(rows):
        mean, spread = row[key] / unit, np.nan_to_num(row[f"{key}_sd"]) / unit
        colour = figures.method_colour(row.method) if row.trains else figures.GREY
        if key in (MEMORY, STEP_TIME, TRAINING):
            axes.barh(row.y, mean, 0.55, color=colour)
        else:
            axes.errorbar(mean, row.y, xerr=spread or None, lw=1, marker="o", c=colour)
        end = mean + spread
        if key == MEMORY and (forecast := row[FORECAST] / unit) > 0:
            (legend["Forecast memory"],) = axes.plot(forecast, row.y, "k|", ms=15, mew=1.3)
            end = max(end, forecast)
        text = f"{mean:.2f}" if key.endswith("psnr") else words.three_digits(mean)
        text += row.gain * (key == "psnr")
        axes.annotate(text, (end, row.y), (7, -3), textcoords="offset points", size="small")
    axes.margins(x=0.3)
    return legend


def _draw_samplings(axes: Axes, rows: pd.DataFrame, score: str, names: list[str]) -> figures.Legend:
    legend = figures.Legend()
    for index, name in enumerate(names):
        key = f"{score}_{name}"
        legend[words.sampling_name(name)] = axes.errorbar(
            rows[key], rows.y, xerr=rows[f"{key}_sd"], marker="osD^vPX*"[index % 8],
            c=figures.PALETTE[(9, 2, 3, 6, 7)[index % 5]], ms=5, ls="none", elinewidth=0.9,
        ).lines[0]  # fmt: skip
    return legend

"""One row per cell, with its scores and costs side by side: ablations, recipes and baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from unrollkit.study.report.cells import Cell, by_problem, memory_kinds
from unrollkit.study.report.curves import references
from unrollkit.study.report.figure import (
    GREY,
    LABELS,
    MARKERS,
    PALETTE,
    Legend,
    add_legend,
    dims_marker,
    family_colour,
    memory_axis,
    new_figure,
    wrapped,
)  # fmt: skip
from unrollkit.study.report.findings import neighbours
from unrollkit.study.report.saved import FORECAST, MEMORY, STEP_TIME, Study
from unrollkit.study.report.table import OOM, step_text
from unrollkit.study.report.verdict import compare
from unrollkit.study.report.words import bytes_text, sampling_name, status_name, three_digits

#: More rows than this make no readable picture; the tables hold them all.
_MOST_ROWS = 40
_BACKING = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
_TICK: dict[str, Any] = {"marker": "|", "ms": 15, "mew": 1.3, "color": "#222222", "ls": "none"}


def draw_rows(study: Study, cells: Sequence[Cell], title: str) -> Figure:
    trained = [cell for cell in cells if cell.trained]
    # A reference's line would run through the rows of other problems too.
    everything = study.kind.by_sampling or len(by_problem(cells)) > 1
    rows = trained if trained and not everything else list(cells)
    if len(rows) > _MOST_ROWS:
        title += f", first {_MOST_ROWS} of {len(rows)} cells"
        rows = rows[:_MOST_ROWS]
    samplings = study.samplings if study.kind.by_sampling else []
    kinds: list[str | None] = [*memory_kinds(rows)] or [None]
    widths = [1.3, 1.1] if samplings else [1.7]
    names = [wrapped(cell.name, 36) for cell in rows]
    pitch = 0.2 + 0.14 * max(name.count("\n") + 1 for name in names)
    figure = new_figure(11.5, 1.2 + pitch * len(rows), title)
    ratios = widths + [1] * (len(kinds) + 1)
    panels = figure.subplots(1, len(ratios), sharey=True, width_ratios=ratios)
    panels[0].set_yticks(range(len(rows)), names)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    if samplings:
        _draw_samplings(panels[1], rows, "ssim", samplings)
        legend = _draw_samplings(panels[0], rows, "psnr", samplings)
    else:
        legend = _draw_psnr(panels[0], study, rows, cells)
    for axes, kind in zip(panels[len(widths) : -1], kinds, strict=True):
        own = {y: cell for y, cell in enumerate(rows) if (cell.memory_kind or kinds[0]) == kind}
        legend |= _draw_memory(axes, kind, own)
    for y, cell in enumerate(rows):
        if not cell.done:
            _note(panels[0], y, status_name(cell.status))
        elif cell.has(STEP_TIME):
            seconds = cell.mean(STEP_TIME)
            panels[-1].barh(y, seconds, 0.55, color=family_colour(cell))
            _value(panels[-1], seconds, y, three_digits(seconds))
    panels[-1].set_xlabel(LABELS[STEP_TIME])
    for axes in panels[len(widths) :]:
        axes.set_xlim(0, 1.45 * max(axes.dataLim.x1, 0) or 1)
        if not axes.patches:
            axes.set_xticks([])
    for axes in panels:
        axes.tick_params(axis="y", length=0)
    families = {cell.family: cell for cell in rows if cell.trained and cell.done}
    if len(families) > 1 and not samplings:
        legend |= {name: Patch(color=family_colour(cell)) for name, cell in families.items()}
    add_legend(figure, legend)
    return figure


def _draw_psnr(axes: Axes, study: Study, rows: Sequence[Cell], cells: Sequence[Cell]) -> Legend:
    """A point for each row, a line for the best reference, and a recipe's gains."""
    steps = dict(neighbours(study, cells)) if study.kind.pairs == "step" else {}
    legend: Legend = {}
    for y, cell in enumerate(rows):
        if cell.has("psnr"):
            mean, spread = cell.mean("psnr"), cell.spread("psnr")
            axes.errorbar(
                mean, y, xerr=spread, c=family_colour(cell), marker=dims_marker(cell), lw=1
            )
            text = f"{mean:.2f}"
            if (before := steps.get(cell)) and before in rows:
                axes.plot(
                    [before.mean("psnr"), mean], [rows.index(before), y], c=GREY, lw=0.7, zorder=1
                )
                text += f" ({step_text(compare(cell, before))} dB)"
                legend |= {"* No verdict": None} if "*" in text else {}
            _value(axes, mean + np.nan_to_num(spread), y, text)
    if all(cell.trained for cell in rows):
        for cell, text, near in references(cells, "psnr")[:1]:
            if near:
                legend[text] = axes.axvline(cell.mean("psnr"), c=GREY, ls="--", lw=1.1, zorder=1)
                axes.update_datalim([(cell.mean("psnr"), 0)], updatey=False)
            else:
                legend[f"← {text}"] = None
    if any(cell.has("psnr") for cell in rows):
        low, high = axes.dataLim.intervalx
        span = max(high - low, 0.5)
        axes.set_xlim(low - 0.08 * span, high + (0.6 if steps else 0.25) * span)
    axes.set_xlabel(LABELS["psnr"])
    return legend


def _draw_samplings(
    axes: Axes, rows: Sequence[Cell], score: str, samplings: Sequence[str]
) -> Legend:
    legend: Legend = {}
    for index, sampling in enumerate(samplings):
        key = f"{score}_{sampling}"
        means, spreads = [cell.mean(key) for cell in rows], [cell.spread(key) for cell in rows]
        legend[sampling_name(sampling)] = axes.errorbar(
            means, range(len(rows)), xerr=spreads, color=PALETTE[(9, 2, 3, 6, 7)[index % 5]],
            marker=MARKERS[index % len(MARKERS)], markersize=5, linestyle="none", elinewidth=0.9,
        ).lines[0]  # fmt: skip
    axes.set_xlabel(LABELS[score])
    return legend


def _draw_memory(axes: Axes, kind: str | None, rows: dict[int, Cell]) -> Legend:
    """Bars for the measured peaks, with a tick at each forecast."""
    measured = {y: cell.mean(MEMORY) for y, cell in rows.items() if cell.has(MEMORY)}
    forecast = {y: rows[y].mean(FORECAST) for y in measured if rows[y].has(FORECAST)}
    unit = memory_axis(axes.xaxis, kind, [*measured.values()])
    for y, cell in rows.items():
        if y in measured:
            axes.barh(y, measured[y] / unit, 0.55, color=family_colour(cell))
            _value(axes, max(measured[y], forecast.get(y, 0)) / unit, y, bytes_text(measured[y]))
        elif cell.status == "out_of_memory":
            _note(axes, y, OOM)
        elif cell.has(FORECAST):
            _note(axes, y, f"forecast {bytes_text(cell.mean(FORECAST))}")
    if not forecast:
        return {}
    (ticks,) = axes.plot([value / unit for value in forecast.values()], list(forecast), **_TICK)
    return {"Forecast memory": ticks}


def _value(axes: Axes, x: float, y: int, text: str) -> None:
    axes.annotate(
        text, (x, y), (7, 0), textcoords="offset points", va="center", size=8.5, bbox=_BACKING
    )


def _note(axes: Axes, y: int, text: str) -> None:
    where = axes.get_yaxis_transform()
    axes.text(0.03, y, text, transform=where, va="center", color=GREY, size=8.5, bbox=_BACKING)

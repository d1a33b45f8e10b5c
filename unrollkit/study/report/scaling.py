"""The paper's Figure 1: the cost of the data step and the network step against volume size."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from unrollkit.errors import UnrollkitError
from unrollkit.study.report.cells import grouped
from unrollkit.study.report.csv import RESULTS_FILE, write_csv
from unrollkit.study.report.figure import (
    GREY,
    PALETTE,
    Legend,
    add_legend,
    figure_style,
    log_scale,
    memory_axis,
    new_figure,
    save_figure,
)  # fmt: skip

Point = Mapping[str, Any]

_COLUMNS = ("size", "component", "memory_bytes", "memory_kind", "seconds", "forecast")
_FORECAST: dict[str, Any] = {"marker": "o", "mfc": "white", "ls": "--"}


def draw_scaling(rows: Sequence[Point], folder: Path) -> list[Path]:
    """Write scaling.png, scaling.pdf and results.csv.

    Each row has `size` (voxels per side), `component`, `memory_bytes`, `memory_kind`, `seconds`
    (None where the step was not run) and `forecast`.
    """
    if not rows:
        raise UnrollkitError("There is nothing to draw: give at least one volume size.")
    colours = dict(zip(grouped(rows, lambda row: row["component"]), PALETTE, strict=False))
    kinds = grouped(rows, lambda row: row["memory_kind"])
    sizes = sorted({row["size"] for row in rows})
    ticks = sizes[:1]
    for size in sizes[1:]:
        if size / ticks[-1] >= (sizes[-1] / sizes[0]) ** 0.09:  # room for its label
            ticks.append(size)
    with figure_style():
        figure = new_figure(10, 4.2, "Cost of one step, forward and backward, by volume size")
        *memories, speed = figure.subplots(1, len(kinds) + 1)
        for axes, (kind, group) in zip(memories, kinds.items(), strict=True):
            unit = memory_axis(axes.yaxis, kind, [row["memory_bytes"] for row in group])
            _draw(axes, group, "memory_bytes", unit, colours)
        _draw(speed, rows, "seconds", 1, colours)
        speed.set_ylabel("Seconds")
        for axes in (*memories, speed):
            log_scale(axes, "x", sizes)
            axes.set_xticks(ticks, [f"{size}³" for size in ticks])
            axes.set_xlabel("Volume size (voxels)")
            axes.set_xlim(0.85 * sizes[0], 1.15 * sizes[-1])
        legend: Legend = {
            name.capitalize(): Line2D([], [], color=colour, marker="o")
            for name, colour in colours.items()
        }
        if any(row["forecast"] for row in rows):
            legend["Forecast, not measured"] = Line2D([], [], color=GREY, **_FORECAST)
        add_legend(figure, legend)
        paths = save_figure(figure, folder, "scaling")
    return [*paths, write_csv(folder / RESULTS_FILE, _COLUMNS, rows)]


def _draw(axes: Axes, rows: Sequence[Point], key: str, unit: int, colours: dict[str, str]) -> None:
    """Solid lines and full markers for measurements; dashes and hollow ones for forecasts."""
    known = sorted((row for row in rows if row[key] is not None), key=lambda row: row["size"])
    for component, group in grouped(known, lambda row: row["component"]).items():
        measured = [row for row in group if not row["forecast"]]
        forecast = [row for row in group if row["forecast"]]
        # The dashes start at the last measurement before them, whose marker covers theirs.
        before = [row for row in measured if forecast and row["size"] < forecast[0]["size"]]
        for points, style in ((before[-1:] + forecast, _FORECAST), (measured, {"marker": "o"})):
            values = [row[key] / unit for row in points]
            axes.plot([row["size"] for row in points], values, color=colours[component], **style)
    log_scale(axes, "y", [row[key] / unit for row in known])

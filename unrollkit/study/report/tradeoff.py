"""Quality and step time against peak memory, and a search's Pareto front."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unrollkit.study.report.cells import Cell, grouped
from unrollkit.study.report.curves import along, draw_references, left_out, loose
from unrollkit.study.report.figure import (
    PSNR_LABEL,
    TIME_LABEL,
    add_legend,
    log_scale,
    memory_axis,
    new_figure,
)
from unrollkit.study.report.labels import Label, place_labels
from unrollkit.study.report.saved import Study
from unrollkit.study.report.words import bytes_text, setting_text

_MEMORY = "peak_memory_bytes"
#: With more points than this, only those on the front are labelled.
_MOST_LABELS = 24
_RING: dict[str, Any] = {
    "marker": "o",
    "ms": 12,
    "mfc": "none",
    "mec": "#222222",
    "mew": 0.8,
    "ls": "none",
}


def draw_tradeoff(study: Study, cells: Sequence[Cell], title: str) -> Figure:
    """Test PSNR and step time against memory, in one row of panels for each kind of memory."""
    points = [cell for cell in cells if cell.trained and cell.has(_MEMORY)]
    kinds = grouped(points, lambda cell: cell.memory_kind)
    figure = new_figure(11, 0.4 + 4.2 * len(kinds), title)
    curves = along(points, "patch")
    series = curves or loose(points)
    named = points if len(points) <= _MOST_LABELS else [c for c in points if c.on_front]
    # Where colours cannot tell the cells apart, numbers do.
    names = _numbers(named) if curves is None else {cell: _patch(cell) for cell in named}
    legend = {each.name: each.handle for each in series}
    labels = []
    panels = figure.subplots(len(kinds), 2, squeeze=False, width_ratios=(1.25, 1))
    for (quality, speed), (kind, group) in zip(panels, kinds.items(), strict=True):
        for axes, key in ((quality, "psnr"), (speed, "seconds_per_step")):
            xs = _memory_positions(axes, kind, group)
            for each in series:
                labels += [
                    Label(axes, xs[cell], cell.mean(key), names[cell], each.colour)
                    for cell in each.draw(axes, xs, key)
                    if cell in names
                ]
        if front := [cell for cell in group if cell.on_front]:
            (legend["On the front (by validation PSNR)"],) = quality.plot(
                [xs[cell] for cell in front], [cell.mean("psnr") for cell in front], **_RING
            )
        legend |= draw_references(quality, cells, "psnr")
        quality.set_ylabel(PSNR_LABEL)
        speed.set_ylabel(TIME_LABEL)
        log_scale(speed, "y", [cell.mean("seconds_per_step") for cell in group])
        speed.margins(y=0.12)
        if speed.get_yscale() == "linear":
            speed.set_ylim(bottom=0)
    add_legend(figure, legend | left_out(cells) | (_key(names) if curves is None else {}))
    place_labels(figure, labels)
    return figure


def draw_search(study: Study, cells: Sequence[Cell], title: str) -> Figure:
    """Validation PSNR against memory with the front. No test score appears in it."""
    points = [cell for cell in cells if cell.trained and cell.has(_MEMORY)]
    kinds = grouped(points, lambda cell: cell.memory_kind)
    figure = new_figure(11, 0.4 + 4.6 * len(kinds), title)
    series = loose(points)
    on_front = sorted((c for c in points if c.on_front), key=lambda cell: cell.mean(_MEMORY))
    names = _numbers(on_front[-_MOST_LABELS:])
    legend = {each.name: each.handle for each in series}
    labels = []
    panels = figure.subplots(len(kinds), squeeze=False)[:, 0]
    for axes, (kind, group) in zip(panels, kinds.items(), strict=True):
        xs = _memory_positions(axes, kind, group)
        unit = group[0].mean(_MEMORY) / xs[group[0]]
        for each in series:
            each.draw(axes, xs, "val_psnr")
        front = [cell for cell in on_front if cell in xs]
        (legend["Pareto front"],) = axes.plot(
            [xs[cell] for cell in front],
            [cell.mean("val_psnr") for cell in front],
            **_RING | {"ls": "-", "color": "#222222", "lw": 1, "drawstyle": "steps-post"},
        )
        labels += [
            Label(axes, xs[cell], cell.mean("val_psnr"), names[cell], "#222222")
            for cell in front
            if cell in names
        ]
        legend |= draw_references(axes, cells, "val_psnr")
        if budget := study.budget_bytes:
            name = f"Budget: {bytes_text(budget)}"
            # A budget far above every trial would only squash them.
            if budget / unit <= 3 * max(xs.values()):
                legend[name] = axes.axvline(budget / unit, color="#b00020", lw=1.1)
            else:
                legend[f"{name}, far to the right"] = Line2D([], [], linestyle="none")
        axes.set_ylabel("Validation PSNR (dB)")
    add_legend(figure, legend | left_out(cells) | _key(names))
    place_labels(figure, labels)
    return figure


def _memory_positions(axes: Axes, kind: str | None, cells: Sequence[Cell]) -> dict[Cell, float]:
    """Set up the horizontal axis for these cells, and return where each lies on it."""
    unit = memory_axis(axes.xaxis, kind, [cell.mean(_MEMORY) for cell in cells])
    xs = {cell: cell.mean(_MEMORY) / unit for cell in cells}
    log_scale(axes, "x", list(xs.values()))
    axes.margins(x=0.1)
    return xs


def _patch(cell: Cell) -> str:
    return setting_text("patch", cell.settings["patch"])


def _numbers(cells: Sequence[Cell]) -> dict[Cell, str]:
    return {cell: str(number) for number, cell in enumerate(cells, 1)}


def _key(numbers: dict[Cell, str]) -> dict[str, Artist]:
    return {f"{n}: {cell.name}": Line2D([], [], linestyle="none") for cell, n in numbers.items()}

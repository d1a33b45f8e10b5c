"""Quality, memory and step time against one swept setting."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from unrollkit.study.report.cells import Cell, memory_kinds
from unrollkit.study.report.curves import along, draw_references, left_out
from unrollkit.study.report.figure import (
    PSNR_LABEL,
    TIME_LABEL,
    add_legend,
    log_scale,
    memory_axis,
    new_figure,
    wrapped,
)
from unrollkit.study.report.rows import draw_rows
from unrollkit.study.report.saved import Study
from unrollkit.study.report.words import value_text

_MEMORY = "peak_memory_bytes"


def draw_axis(study: Study, cells: Sequence[Cell], title: str) -> Figure:
    """Panels against `study.x`. A trained cell that lacks the setting is a level line."""
    key = study.x or ""
    # A reference that moves with the setting, as with the number of views, is a curve too.
    points = [cell for cell in cells if cell.done and (cell.trained or key in cell.details)]
    rest = [cell for cell in cells if cell.trained or cell not in points]
    swept = [cell for cell in points if key in cell.settings]
    series = along(points, key)
    if not swept or series is None:
        return draw_rows(study, cells, title)
    places = _places([cell.settings[key] for cell in swept])
    xs = {cell: places[value_text(cell.settings[key])] for cell in swept}
    kinds = memory_kinds(points)
    figure = new_figure(11, 4, title)
    quality, *memories, speed = figure.subplots(1, 2 + len(kinds))
    panels = [(quality, "psnr", 1, points), (speed, "seconds_per_step", 1, points)]
    for axes, kind in zip(memories, kinds, strict=True):
        group = [cell for cell in points if cell.memory_kind == kind and cell.has(_MEMORY)]
        unit = memory_axis(axes.yaxis, kind, [cell.mean(_MEMORY) for cell in group])
        panels.append((axes, _MEMORY, unit, group))
    legend = {each.name: each.handle for each in series}
    for axes, figure_key, unit, group in panels:
        for each in series:
            each.draw(axes, {cell: xs[cell] for cell in group if cell in xs}, figure_key, unit)
            for cell in each.cells:
                if cell in group and cell not in xs and cell.has(figure_key):
                    level = cell.mean(figure_key) / unit
                    legend[each.name] = axes.axhline(level, color=each.colour, lw=1.3)
                    axes.update_datalim([(0, level)], updatex=False)
        if min(places.values()) > 0 and max(places.values()) > 20 * min(places.values()):
            log_scale(axes, "x", list(places.values()))
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, places)) > 24 else {}
        axes.set_xticks(list(places.values()), [wrapped(text, 16) for text in places], **slant)
        axes.set_xlabel(key)
        axes.margins(x=0.08, y=0.1)
        if axes is not quality:
            axes.set_ylim(bottom=0)
    quality.set_ylabel(PSNR_LABEL)
    speed.set_ylabel(TIME_LABEL)
    add_legend(figure, legend | draw_references(quality, rest, "psnr") | left_out(cells))
    return figure


def _places(values: Sequence[Any]) -> dict[str, float]:
    """Where each value lies: numbers at themselves, anything else evenly in the given order."""
    if all(type(value) in (int, float) for value in values):
        return {value_text(value): value for value in sorted(values)}
    return {text: index for index, text in enumerate(dict.fromkeys(map(value_text, values)))}

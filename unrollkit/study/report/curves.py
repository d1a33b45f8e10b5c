"""Quality and cost against peak memory, or against one swept setting."""

import math
from collections.abc import Sequence
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unrollkit.study.report.cells import Cell, grouped, memory_kinds, picks
from unrollkit.study.report.figure import (
    GREY,
    LABELS,
    PALETTE,
    Label,
    Legend,
    add_legend,
    dims_marker,
    family_colour,
    log_scale,
    memory_axis,
    new_figure,
    place_labels,
    wrapped,
)  # fmt: skip
from unrollkit.study.report.saved import MEMORY, STEP_TIME, Study
from unrollkit.study.report.table import seed_count
from unrollkit.study.report.words import bytes_text, counted, setting_text, status_name, value_text

#: With more points than this, only those on the front are labelled.
_MOST_LABELS = 24
_MOST_PANEL_ROWS = 6
_RING: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "color": "#222222", "mew": 0.7}
_DASHES = ("--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)), (0, (10, 4)), (0, (1, 4)))


class Series(NamedTuple):
    """Cells that are drawn alike. A line joins them only if one setting is all they differ in."""

    name: str
    cells: list[Cell]
    colour: str
    joined: bool

    @property
    def handle(self) -> Line2D:
        line = "-" if self.joined and self.cells[1:] else "none"
        return Line2D([], [], color=self.colour, marker=dims_marker(self.cells[0]), ls=line)

    def draw(self, axes: Axes, xs: dict[Cell, float], key: str, unit: float = 1) -> list[Cell]:
        """Plot the figure `key` of the cells that have a place in `xs`, and return those."""
        cells = sorted((c for c in self.cells if c in xs and c.has(key)), key=xs.__getitem__)
        if cells:
            x = [xs[cell] for cell in cells]
            y, spread = np.array([(cell.mean(key), cell.spread(key)) for cell in cells]).T / unit
            axes.errorbar(
                x, y, spread, color=self.colour, marker=dims_marker(cells[0]), markersize=4.5,
                linestyle="-" if self.joined else "none", linewidth=1.5, elinewidth=0.9,
            )  # fmt: skip
            if self.joined:
                axes.fill_between(x, y - spread, y + spread, color=self.colour, alpha=0.15, lw=0)
        return cells


def draw_tradeoff(study: Study, cells: Sequence[Cell], title: str) -> Figure:
    """A row of panels against memory for each problem and each kind of memory.

    A search shows validation PSNR alone, with its front and budget; no test score appears in it.
    """
    search = study.kind.ranked
    keys = ["val_psnr"] if search else ["psnr", STEP_TIME]
    points = [cell for cell in cells if cell.trained and cell.has(MEMORY)]
    groups = list(grouped(points, lambda cell: (cell.problem, cell.memory_kind)).values())
    if len(groups) > _MOST_PANEL_ROWS:
        title += f", first {_MOST_PANEL_ROWS} of {len(groups)} problems"
        groups = groups[:_MOST_PANEL_ROWS]
        points = [cell for group in groups for cell in group]
    problem_keys = {key for cell in points for key in cell.problem_details}
    curves = None if search else _along(points, "patch", *problem_keys)
    series = curves or _loose(points)
    front = sorted((cell for cell in points if cell.on_front), key=lambda cell: cell.mean(MEMORY))
    named = front[-_MOST_LABELS:] if search or len(points) > _MOST_LABELS else points
    # Where colours cannot tell the cells apart, numbers do.
    names = {cell: _patch_text(cell) if curves else str(n) for n, cell in enumerate(named, 1)}
    legend: Legend = {each.name: each.handle for each in series}
    labels: list[Label] = []
    figure = new_figure(11, 0.4 + 4.4 * len(groups), title)
    ratios = (1.4, 1)[: len(keys)]
    panels = figure.subplots(len(groups), len(keys), squeeze=False, width_ratios=ratios)
    for row, group in zip(panels, groups, strict=True):
        for axes, key in zip(row, keys, strict=True):
            unit = memory_axis(axes.xaxis, group[0].memory_kind, [c.mean(MEMORY) for c in group])
            xs = {cell: cell.mean(MEMORY) / unit for cell in group}
            log_scale(axes, "x", list(xs.values()))
            axes.margins(x=0.1, y=0.12)
            axes.set(ylabel=LABELS[key], title=wrapped(group[0].problem_name, 60))
            for each in series:
                drawn = (cell for cell in each.draw(axes, xs, key) if cell in names)
                labels += [(axes, (xs[c], c.mean(key)), names[c], each.colour) for c in drawn]
        if own := [cell for cell in front if cell in xs]:
            steps = {"lw": 1, "drawstyle": "steps-post"} if search else {"ls": "none"}
            (legend["Pareto front, by validation PSNR"],) = row[0].plot(
                [xs[cell] for cell in own], [cell.mean(keys[0]) for cell in own], **_RING | steps
            )
        peers = [cell for cell in cells if cell.problem == group[0].problem]
        legend |= _draw_references(row[0], peers, keys[0])
        if not search:
            log_scale(row[1], "y", [cell.mean(STEP_TIME) for cell in group])
            if row[1].get_yscale() == "linear":
                row[1].set_ylim(bottom=0)
        elif budget := study.budget_bytes:
            name = f"Budget: {bytes_text(budget)}"
            if budget / unit <= 3 * max(xs.values()):
                legend[name] = row[0].axvline(budget / unit, color="#b00020", lw=1.1)
            else:  # its line would only squash the trials
                legend[f"{name}, far to the right"] = None
    numbers: Legend = {f"{name}: {cell.name}": None for cell, name in names.items() if not curves}
    add_legend(figure, legend | _footnotes(cells) | numbers)
    place_labels(figure, labels)
    return figure


def draw_axis(study: Study, cells: Sequence[Cell], title: str) -> Figure | None:
    """Panels against `study.x`, if they can be drawn. A trained cell without it is a level line."""
    key = study.x
    # A reference that moves with the setting, as with the number of views, is a curve too.
    points = [c for c in cells if c.done and (c.trained or key in c.details | c.problem_details)]
    values = {cell: cell.settings[key] for cell in points if key in cell.settings}
    series = _along(points, key)
    if not values or series is None:
        return None
    # Numbers lie at themselves, and anything else evenly in the given order.
    places = {text: i for i, text in enumerate(dict.fromkeys(map(value_text, values.values())))}
    if all(type(value) in (int, float) for value in values.values()):
        places = {value_text(value): value for value in sorted(values.values())}
    xs = {cell: float(places[value_text(value)]) for cell, value in values.items()}
    folder = "".join(commonprefix(list(places)).rpartition("/")[:2])
    ticks = [wrapped(text.removeprefix(folder), 16) for text in places]
    kinds = memory_kinds(points)
    figure = new_figure(11, 4, title)
    quality, *memories, speed = figure.subplots(1, 2 + len(kinds))
    panels = [(quality, "psnr", 1, points), (speed, STEP_TIME, 1, points)]
    for axes, kind in zip(memories, kinds, strict=True):
        group = [cell for cell in points if cell.memory_kind == kind and cell.has(MEMORY)]
        unit = memory_axis(axes.yaxis, kind, [cell.mean(MEMORY) for cell in group])
        panels.append((axes, MEMORY, unit, group))
    legend: Legend = {each.name: each.handle for each in series}
    for axes, shown, unit, group in panels:
        for each in series:
            each.draw(axes, {cell: xs[cell] for cell in group if cell in xs}, shown, unit)
            for cell in (c for c in each.cells if c in group and c not in xs and c.has(shown)):
                legend[each.name] = axes.axhline(cell.mean(shown) / unit, color=each.colour, lw=1.3)
                axes.update_datalim([(0, cell.mean(shown) / unit)], updatex=False)
        if max(places.values()) > 20 * min(places.values()) > 0:
            log_scale(axes, "x", list(places.values()))
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, ticks)) > 24 else {}
        axes.set_xticks(list(places.values()), ticks, **slant)
        axes.set(xlabel=key, ylabel=LABELS.get(shown) or axes.get_ylabel())
        axes.margins(x=0.08, y=0.1)
        if axes is not quality:
            axes.set_ylim(bottom=0)
    rest = [cell for cell in cells if cell.trained or cell not in points]
    add_legend(figure, legend | _draw_references(quality, rest, "psnr") | _footnotes(cells))
    return figure


def _loose(cells: Sequence[Cell]) -> list[Series]:
    """Unjoined points: a series for each patch if there are few, or else for each family."""
    patches = grouped(cells, lambda cell: f"{cell.family}, {_patch_text(cell)}")
    if len(patches) <= 4:
        return [Series(*item, PALETTE[i], False) for i, item in enumerate(patches.items())]
    families = grouped(cells, lambda cell: cell.family)
    return [Series(name, group, family_colour(group[0]), False) for name, group in families.items()]


def _along(cells: Sequence[Cell], *keys: str) -> list[Series] | None:
    """One series for each set of cells that differ in `keys` alone; None if colours run out."""
    groups = grouped(cells, lambda cell: (cell.family, cell.name_without(*keys)))
    if len(groups) > len(PALETTE):
        return None
    families = {cell.family for cell in cells}
    plain = len(groups) == len(families) and all(cell.trained for cell in cells)
    series = []
    for ((family, name), group), colour in zip(groups.items(), PALETTE, strict=False):
        name += f" ({family})" if group[0].label and len(families) > 1 else ""
        series.append(Series(name, group, family_colour(group[0]) if plain else colour, True))
    return series


def _patch_text(cell: Cell) -> str:
    return setting_text("patch", cell.settings.get("patch", ""))


def references(cells: Sequence[Cell], key: str) -> list[tuple[Cell, str, bool]]:
    """Validation's pick of each reference method, highest first, its text, and if it gets a line.

    A line far below the models would squash the range that matters. The highest may lie further.
    """
    chosen = picks((c for c in cells if not c.trained and c.has(key)), lambda c: (c.parts, c.dims))
    means = [cell.mean(key) for cell in cells if cell.trained and cell.has(key)] or [-math.inf]
    room = max(1.5, max(means) - min(means))
    return [
        (c, f"{c.name}: {c.mean(key):.2f} dB", c.mean(key) >= min(means) - (0.5 if i else 2) * room)
        for i, c in enumerate(sorted(chosen, key=lambda cell: -cell.mean(key)))
    ]


def _draw_references(axes: Axes, cells: Sequence[Cell], key: str) -> Legend:
    """Once the points are drawn: a line for each reference, or its name at the panel's foot."""
    legend: Legend = {}
    below = []
    for index, (cell, text, near) in enumerate(references(cells, key)):
        if near:
            dashes = _DASHES[index % len(_DASHES)]
            legend[text] = axes.axhline(cell.mean(key), color=GREY, ls=dashes, lw=1.1, zorder=1)
            axes.update_datalim([(0, cell.mean(key))], updatex=False)
        else:
            below.append(wrapped(f"↓ {text}", 60, 1))
    axes.margins(y=0.1)
    axes.autoscale_view()
    if below:
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.045 * len(below) * (high - low), high)
        note = "\n".join(below)
        axes.text(0.99, 0.015, note, transform=axes.transAxes, ha="right", size=8, color=GREY)
    return legend


def _footnotes(cells: Sequence[Cell]) -> Legend:
    """What the error bars are, and the trained cells without a point, so that none goes unsaid."""
    legend: Legend = {}
    if seeds := seed_count(cells):
        legend[f"Mean ± s.d. of {seeds}"] = Line2D([], [], color=GREY, marker="|", ms=11, ls="none")
    missing = [cell for cell in cells if cell.trained and not cell.done]
    for status, group in grouped(missing, lambda cell: cell.status).items():
        short = len(group) == 1 and len(group[0].name) < 40
        who = group[0].name if short else counted(len(group), "cell")
        legend[f"Not drawn, {status_name(status)}: {who}"] = None
    return legend

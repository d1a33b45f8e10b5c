"""Parts that the curve plots share: series of cells, reference lines, and what is left out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from unrollkit.study.report.cells import Cell, best, grouped
from unrollkit.study.report.figure import (
    GREY,
    PALETTE,
    dims_marker,
    family_colour,
    spread,
    wrapped,
)
from unrollkit.study.report.words import counted, setting_text, status_name

_DASHES = ("--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)), (0, (10, 4)), (0, (1, 4)))


@dataclass(frozen=True)
class Series:
    """Cells that are drawn alike. A line joins them only if one setting is all they differ in."""

    name: str
    cells: list[Cell]
    colour: str
    marker: str
    joined: bool

    @property
    def handle(self) -> Artist:
        joined = self.joined and len(self.cells) > 1
        return Line2D([], [], color=self.colour, marker=self.marker, ls="-" if joined else "none")

    def draw(self, axes: Axes, xs: dict[Cell, float], key: str, unit: float = 1) -> list[Cell]:
        """Plot the figure `key` of the cells that have a place in `xs`, and return those."""
        cells = sorted((c for c in self.cells if c in xs and c.has(key)), key=xs.__getitem__)
        if cells:
            axes.errorbar(
                [xs[cell] for cell in cells],
                [cell.mean(key) / unit for cell in cells],
                [spread(cell, key) / unit for cell in cells],
                color=self.colour,
                marker=self.marker,
                linestyle="-" if self.joined else "none",
                linewidth=1.3,
                elinewidth=0.9,
            )
        return cells


def loose(cells: Sequence[Cell]) -> list[Series]:
    """Unjoined points: a series for each patch if there are few, or else for each family."""
    patches = grouped(cells, lambda cell: (cell.family, cell.settings["patch"]))
    if len(patches) <= 4:
        return [
            Series(
                f"{family}, {setting_text('patch', patch)}",
                group,
                colour,
                dims_marker(group[0]),
                False,
            )
            for ((family, patch), group), colour in zip(patches.items(), PALETTE, strict=False)
        ]
    return [
        Series(name, group, family_colour(group[0]), dims_marker(group[0]), joined=False)
        for name, group in grouped(cells, lambda cell: cell.family).items()
    ]


def along(cells: Sequence[Cell], key: str) -> list[Series] | None:
    """One series for each set of cells that differ in `key` alone; None if colours run out."""
    groups = list(grouped(cells, lambda cell: (cell.family, cell.name_without(key))).values())
    if len(groups) > len(PALETTE):
        return None
    families = {cell.family for cell in cells}
    plain = len(groups) == len(families) and all(cell.trained for cell in cells)
    series = []
    for group, colour in zip(groups, PALETTE, strict=False):
        first = group[0]
        name = first.name_without(key)
        if first.label and len(families) > 1:
            name += f" ({first.family})"
        colour = family_colour(first) if plain else colour
        series.append(Series(name, group, colour, dims_marker(first), joined=True))
    return series


def lowest_line(scores: Sequence[float], *, strongest: bool = True) -> float:
    """The lowest reference worth a line beside `scores`. The strongest one may lie further off."""
    if not scores:
        return -math.inf
    room = max(max(scores) - min(scores), 1.5)
    return min(scores) - (2 if strongest else 0.5) * room


def draw_references(axes: Axes, cells: Sequence[Cell], key: str) -> dict[str, Artist]:
    """Draw a line for the best cell of each reference method, and return the legend's entries.

    Call it once the points are drawn. A reference far below them is named at the foot of the
    panel instead, because its line would squash the range that matters.
    """
    scored = [cell for cell in cells if not cell.trained and cell.has(key)]
    picks = (best(group) or group[0] for group in grouped(scored, lambda c: c.family).values())
    means = [cell.mean(key) for cell in cells if cell.trained and cell.has(key)]
    entries: dict[str, Artist] = {}
    below = []
    for index, cell in enumerate(sorted(picks, key=lambda cell: -cell.mean(key))):
        text = f"{cell.name}: {cell.mean(key):.2f} dB"
        if cell.mean(key) < lowest_line(means, strongest=index == 0):
            below.append(f"↓ {text}")
        else:
            dashes = _DASHES[index % len(_DASHES)]
            entries[text] = axes.axhline(cell.mean(key), color=GREY, ls=dashes, lw=1.1, zorder=1)
            axes.update_datalim([(0, cell.mean(key))], updatex=False)
    axes.margins(y=0.1)
    axes.autoscale_view()
    if below:
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.045 * len(below) * (high - low), high)
        note = "\n".join(wrapped(text, 60, 1) for text in below)
        axes.text(0.99, 0.015, note, transform=axes.transAxes, ha="right", size=8, color=GREY)
    return entries


def left_out(cells: Sequence[Cell]) -> dict[str, Artist]:
    """Legend entries for the trained cells that have no point, so that none vanishes unsaid."""
    missing = [cell for cell in cells if cell.trained and not cell.done]
    entries: dict[str, Artist] = {}
    for status, group in grouped(missing, lambda cell: cell.status).items():
        short = len(group) == 1 and len(group[0].name) < 40
        who = group[0].name if short else counted(len(group), "cell")
        entries[f"Not drawn, {status_name(status)}: {who}"] = Line2D([], [], linestyle="none")
    return entries

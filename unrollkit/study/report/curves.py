"""Quality and cost against peak memory, or against one swept setting."""

import math
from collections.abc import Sequence
from os.path import commonprefix
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unrollkit.study.report import figure as figures
from unrollkit.study.report import words
from unrollkit.study.report.figure import GREY, PALETTE, Legend, wrapped
from unrollkit.study.report.findings import memory_kinds, voxel_partner
from unrollkit.study.report.names import each, name_without
from unrollkit.study.report.results import Results, best
from unrollkit.study.report.saved import EXTERNAL, MEMORY, STEP_TIME, TRAINING, of_problem
from unrollkit.study.report.table import seed_count

#: With more points than this, only those on the front are labelled.
_MOST_LABELS = 24
_MOST_PROBLEMS = 6
_RING: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "color": "#222222", "mew": 0.7}
_DASHES = ("--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)), (0, (10, 4)), (0, (1, 4)))


class Series(NamedTuple):
    """Rows that are drawn alike. A line joins them only if one setting is all they differ in."""

    name: str
    rows: pd.DataFrame
    style: dict[str, Any]

    def draw(self, axes: Axes, xs: pd.Series, key: str, unit: float = 1) -> None:
        """Plot the figure `key` of the rows that have a place in `xs`."""
        rows = self.rows.assign(x=xs).dropna(subset=["x", key]).sort_values("x")
        if len(rows):
            y, spread = rows[key].to_numpy() / unit, rows[f"{key}_sd"].to_numpy() / unit
            axes.errorbar(rows.x, y, spread, ms=4.5, elinewidth=0.9, label=self.name, **self.style)
            if self.style["ls"] != "none":
                axes.fill_between(rows.x, y - spread, y + spread, fc=self.style["c"], alpha=0.15)


def draw_tradeoff(results: Results, width: float, keys: Sequence[str] = ()) -> Figure:
    """Panels against memory, for each problem and each kind of memory.

    A search shows validation PSNR alone, with its front and budget; no test score appears in it.
    """
    rows, search, title = results.rows, results.kind.ranked, results.title
    points = rows[rows.trains & rows[MEMORY].notna()]
    time = TRAINING if (points.equal == "voxels").any() else STEP_TIME
    usual = ["val_psnr"] if search else ["psnr", EXTERNAL, time]
    keys = keys or [key for key in usual if points[key].notna().any()] or usual[:1]
    groups = [group for _, group in points.groupby(["problem", "memory_kind"], sort=False)]
    if len(groups) > _MOST_PROBLEMS:
        title += f", first {_MOST_PROBLEMS} of {len(groups)} problems"
        points = pd.concat(groups := groups[:_MOST_PROBLEMS])
    problem_keys = {key for details in points.details for key in details if of_problem(key)}
    curves = None if search else _along(points, "patch", *problem_keys)
    series = curves or _loose(points, results)
    front = points[points.on_front].sort_values(MEMORY)
    named = each(front[-_MOST_LABELS:] if search or len(points) > _MOST_LABELS else points)
    # Where colours cannot tell the rows apart, numbers do.
    texts = {
        row.name: _patch(row.settings, results) + row.survivors if curves else str(number)
        for number, row in enumerate(named, 1)
    }
    colours = {name: one.style["c"] for one in reversed(series) for name in one.rows.index}
    legend: Legend = {one.name: Line2D([], [], **one.style) for one in series}
    labels: list[figures.Label] = []
    figure, panels = figures.panel_grid(title, width, len(groups), len(keys))
    for line, group in zip(panels, groups, strict=True):
        first = group.iloc[0]
        for axes, key in zip(line, keys, strict=True):
            unit = figures.memory_axis(axes.xaxis, first.memory_kind, group[MEMORY])
            xs = group[MEMORY] / unit
            figures.log_scale(axes, "x", xs)
            axes.margins(x=0.14, y=0.12)
            axes.set(ylabel=axis_name(key, results), title=wrapped(first.problem_name, 40))
            for one in series:
                one.draw(axes, xs, key)
            # A second PSNR has the same points, in too narrow a range for their labels.
            again = axes is not line[0] and key.endswith("psnr")
            drawn = group[key][group.index.isin([] if again else texts)].dropna().items()
            labels += [(axes, (xs[name], y), texts[name], colours[name]) for name, y in drawn]
            legend |= _finish(axes, rows[rows.problem == first.problem], key)
            if axes is line[0] and len(own := front[front.index.isin(group.index)]):
                steps = {"lw": 1, "drawstyle": "steps-post"} if search else {"ls": "none"}
                (ring,) = axes.plot(xs[own.index], own[key], **_RING | steps)
                legend["Best validation PSNR for its memory"] = ring
        if search and results.budget < math.inf:
            name = f"Budget: {words.bytes_text(results.budget)}"
            if results.budget / unit <= 3 * xs.max():
                legend[name] = line[0].axvline(results.budget / unit, color="#b00020", lw=1.1)
            else:  # Its line would only squash the trials.
                legend[f"{name}, far to the right"] = None
    numbers: Legend = {f"{text}: {name}": None for name, text in texts.items() if not curves}
    figures.add_legend(figure, legend | _footnotes(results, keys) | numbers)
    figures.place_labels(figure, labels)
    return figure


def draw_axis(results: Results, width: float, keys: Sequence[str] = ()) -> Figure | None:
    """Panels against `plot.x`, if they can be drawn. A trained row without it is a level line."""
    x, rows = results.study["plot"]["x"], results.rows
    # A baseline that moves with the setting, as with the number of views, is a curve too.
    moves = rows.details.map(lambda details: x in details)
    points = rows[(rows.seeds > 0) & (rows.trains | moves)]
    values = {row.name: row.settings[x] for row in each(points) if x in row.settings}
    series = _along(points, x)
    if not values or series is None:
        return None
    distinct = {repr(value): value for value in values.values()}
    # Numbers lie at themselves, and anything else evenly in the given order.
    numeric = all(type(value) in (int, float) for value in distinct.values())
    places = {text: value if numeric else i for i, (text, value) in enumerate(distinct.items())}
    xs = pd.Series({name: float(places[repr(value)]) for name, value in values.items()})
    ticks = [words.value_name(x, value, results.names) for value in distinct.values()]
    if len(set(ticks)) < len(ticks):
        ticks = [words.value_name(x, v, results.names, short=False) for v in distinct.values()]
    folder = "".join(commonprefix(ticks).rpartition("/")[:2]) * (x == "data.path")
    ticks = [wrapped(text.removeprefix(folder), 16) for text in ticks]
    keys = keys or [k for k in ("psnr", EXTERNAL, MEMORY, STEP_TIME) if points[k].notna().any()]
    shown = by_memory_kind(points, keys)
    figure, (panels,) = figures.panel_grid(results.title, width, 1, len(shown))
    legend: Legend = {one.name: Line2D([], [], **one.style) for one in series}
    for axes, (key, kind) in zip(panels, shown, strict=True):
        group = points[points.memory_kind == kind] if kind else points
        axes.set(xlabel=axis_name(x, results), ylabel=axis_name(key, results))
        unit = figures.memory_axis(axes.yaxis, kind, group[MEMORY].dropna()) if kind else 1
        for one in series:
            one.draw(axes, xs[xs.index.isin(group.index)], key, unit)
            level = one.rows.index.isin(group.index) & ~one.rows.index.isin(xs.index)
            for y in one.rows[key][level].dropna() / unit:
                legend[one.name] = axes.axhline(y, color=one.style["c"], lw=1.3)
                axes.update_datalim([(0, y)], updatex=False)
        if xs.max() > 20 * xs.min() > 0:
            figures.log_scale(axes, "x", xs)
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, ticks)) > 24 else {}
        axes.set_xticks(list(places.values()), ticks, **slant)
        axes.margins(x=0.08, y=0.1)
        legend |= _finish(axes, rows[rows.trains | ~rows.index.isin(points.index)], key, unit)
    partial = {f"Mean of {name}": None for name in points.index[points.survivors != ""]}
    figures.add_legend(figure, legend | _footnotes(results, keys) | partial)
    return figure


def by_memory_kind(rows: pd.DataFrame, keys: Sequence[str]) -> list[tuple[str, str]]:
    return [(key, kind) for key in keys for kind in (memory_kinds(rows) if key == MEMORY else [""])]


def axis_name(key: str, results: Results) -> str:
    name = words.setting_name(key, results.names)
    if key in results.metrics:
        return f"Test {name}"
    return name if key in results.names else name[:1].upper() + name[1:]


def _patch(settings: dict[str, Any], results: Results) -> str:
    return words.value_name("patch", settings.get("patch", ""), results.names)


def _loose(points: pd.DataFrame, results: Results) -> list[Series]:
    """Unjoined points: a series for each patch if there are few, or else for each family."""
    patches = points.family + [f", {_patch(settings, results)}" for settings in points.settings]
    groups = points.groupby(patches if patches.nunique() <= 4 else points.family, sort=False)
    return [
        Series(
            str(name),
            rows,
            figures.row_style(rows.iloc[0]) | {"c": PALETTE[i % len(PALETTE)], "ls": "none"},
        )
        for i, (name, rows) in enumerate(groups)
    ]


def _along(points: pd.DataFrame, *keys: str) -> list[Series] | None:
    """One series for each set of rows that differ in `keys` alone; None if colours run out."""
    several = points.family.nunique() > 1
    names = [
        name_without(r, *keys) + f" ({r.family})" * (several and bool(r.label))
        for r in each(points)
    ]
    groups = points.groupby(pd.Series(names, points.index), sort=False)
    if len(groups) > len(PALETTE):
        return None
    by_family = points.trains.all() and len(groups) == len(points.groupby(["family", "equal"]))
    # The two curves of a family lie close together, so that at equal voxels takes a spare colour.
    taken = {figures.row_style(row)["c"] for row in each(points)}
    series, spare = [], (colour for colour in PALETTE if colour not in taken)
    for (name, rows), colour in zip(groups, PALETTE, strict=False):
        first = rows.iloc[0]
        style = figures.row_style(first)
        if not by_family or first.equal == "voxels":
            style |= {"c": next(spare, colour) if by_family else colour}
        if first.equal == "voxels" and "patch" in keys:
            partners = (voxel_partner(points, row) for row in each(rows))
            names = [partner.name for partner in partners if partner is not None]
            rows = points[points.index.isin([*rows.index, *names])]
            style |= {"zorder": 1.9}  # Where they meet, the point is that of equal steps.
        elif "patch" in keys and (points.equal[points.family == first.family] == "voxels").any():
            name = f"{name}, equal steps"
        line = "none" if len(rows) == 1 else (0, (3, 1.5)) if first.equal == "voxels" else "-"
        series.append(Series(str(name), rows, style | {"ls": line}))
    return series


def baselines(rows: pd.DataFrame, key: str) -> list[tuple[str, float, bool]]:
    """Validation's pick of each baseline, highest first: its name, its score, and if it is near.

    A line far below the models would squash the range that matters. The highest may lie further,
    with those that are close to it.
    """
    scored = rows[rows[key].notna()]
    picked = best(scored[~scored.trains], "family")[key].sort_values(ascending=False)
    models = list(scored[key][scored.trains]) or [-math.inf]
    room = max(1.5, max(models) - min(models))
    floor = min(models) - 0.5 * room
    if picked.max() >= min(models) - 2 * room:
        floor = min(floor, picked.max() - 0.5 * room)
    return [(str(name), score, score >= floor) for name, score in picked.items()]


def _finish(axes: Axes, rows: pd.DataFrame, key: str, unit: float = 1) -> Legend:
    """Once the points are drawn: the scale of a cost, or the baselines of a PSNR."""
    if key in (MEMORY, STEP_TIME, TRAINING):
        figures.log_scale(axes, "y", rows[key] / unit)
        if axes.get_yscale() == "linear":
            axes.set_ylim(bottom=0)
    if not key.endswith("psnr"):
        return {}
    legend: Legend = {}
    below, order = [], list(best(rows[~rows.trains], "family").index)
    for name, score, near in baselines(rows, key):
        if near:
            dashes = _DASHES[order.index(name) % len(_DASHES) if name in order else -1]
            legend[name] = axes.axhline(score, color=GREY, ls=dashes, lw=1.1, zorder=1)
            axes.update_datalim([(0, score)], updatex=False)
        else:
            below.append(f"↓ {wrapped(name, 32, 1)}: {score:.2f} dB")
    axes.autoscale_view()
    if below:
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.06 * len(below) * (high - low), high)
        note = "\n".join(below)
        axes.text(0.99, 0.015, note, transform=axes.transAxes, ha="right", size="small", c=GREY)
    return legend


def _footnotes(results: Results, keys: Sequence[str]) -> Legend:
    """What the points rest on, and the trained rows without one, so that none goes unsaid."""
    rows, legend = results.rows, Legend()
    if seeds := seed_count(rows):
        legend[f"Mean ± s.d. of {seeds}"] = Line2D([], [], color=GREY, marker="|", ms=11, ls="none")
    for key, part in (("psnr", "test"), (EXTERNAL, "external")):
        if key in keys and rows.problem.nunique() == 1 and (names := results.volumes(key)):
            legend[words.counted(len(names), f"{part} volume")] = None
    for status, group in rows[rows.trains & (rows.seeds == 0)].groupby("status"):
        short = len(group) == 1 and len(group.index[0]) < 40
        who = group.index[0] if short else words.counted(len(group), "row")
        legend[f"Not drawn, {words.status_name(str(status))}: {who}"] = None
    return legend

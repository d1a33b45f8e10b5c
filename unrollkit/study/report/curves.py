"""Quality and cost against peak memory, or against one swept setting."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unrollkit.study.report import figure as figures
from unrollkit.study.report import words
from unrollkit.study.report.figure import GREY, Legend, wrapped
from unrollkit.study.report.names import each
from unrollkit.study.report.results import Results, best, voxel_partner
from unrollkit.study.report.saved import EXTERNAL, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.report.styles import styles
from unrollkit.study.report.table import seed_count

_MOST_PROBLEMS = 6
_RING: dict[str, Any] = {"marker": "o", "ms": 15, "mfc": "none", "color": "#222222", "mew": 0.6}
_DASHES = ("--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)), (0, (10, 4)), (0, (1, 4)))


def draw_tradeoff(results: Results, width: float, keys: Sequence[str] = ()) -> Figure:
    """Panels against memory, for each problem and each kind of memory.

    A search shows validation PSNR alone, with its front and budget; no test score appears in it.
    """
    rows, search, title = results.rows, results.kind == "search", results.title
    points = rows[rows.trains & rows[MEMORY].notna()]
    time = TRAINING if points[TRAINING].notna().all() else STEP_TIME
    usual = ["val_psnr"] if search else ["psnr", EXTERNAL, time]
    keys = keys or [key for key in usual if points[key].notna().any()] or usual[:1]
    groups = [group for _, group in points.groupby(["problem", "memory_kind"], sort=False)]
    if len(groups) > _MOST_PROBLEMS:
        title += f", first {_MOST_PROBLEMS} of {len(groups)} problems"
    (points, channels), legend = styles(pd.concat(groups[:_MOST_PROBLEMS]), "patch"), Legend()
    figure, panels = figures.panel_grid(title, width, len(groups[:_MOST_PROBLEMS]), len(keys))
    for line, group in zip(panels, groups, strict=False):
        group, first = points.loc[group.index], group.iloc[0]
        for axes, key in zip(line, keys, strict=True):
            xs = group[MEMORY] / figures.name_axis(axes.xaxis, results, MEMORY, group)
            figures.log_scale(axes, "x", xs)
            unit = figures.name_axis(axes.yaxis, results, key, group)
            axes.set_title(wrapped(first.problem_name, 40))
            _draw(axes, group, xs, key, unit, joined=not search)
            legend |= _finish(axes, rows[rows.problem == first.problem], key, unit)
        front = group[group.on_front].sort_values(MEMORY)
        if search and len(front):
            (legend["Best validation PSNR for its memory"],) = line[0].plot(
                xs[front.index], front[keys[0]], **_RING, lw=0.7, drawstyle="steps-post"
            )
            # No point lies to the upper left of one on the front.
            for number, row in enumerate(each(front), 1):
                place = xs[row.name], row[keys[0]]
                line[0].annotate(number, place, (-7, 7), textcoords="offset points", ha="right")
                legend[f"{number}: {row.name}"] = None
        if search and results.budget < math.inf:
            name = f"Budget: {words.bytes_text(results.budget)}"
            place = results.budget * (xs / group[MEMORY]).iloc[0]
            near = place <= 3 * xs.max()  # Further off, its line would only squash the trials.
            legend[name] = line[0].axvline(place, color="#b00020", lw=1.1) if near else None
    figures.add_legend(figure, *channels, legend | _footnotes(results, keys))
    return figure


def draw_axis(results: Results, width: float, keys: Sequence[str] = ()) -> Figure | None:
    """Panels against `plot.x`, if any row has it. A trained row without it is a level line."""
    x, rows = results.study["plot"]["x"], results.rows
    # A baseline that moves with the setting, as with the number of views, is a curve too.
    points = rows[(rows.seeds > 0) & (rows.trains | rows.details.map(lambda named: x in named))]
    values = {row.name: row.settings[x] for row in each(points) if x in row.settings}
    if not values:
        return None
    distinct = {repr(value): value for value in values.values()}
    # Numbers lie at themselves, and anything else evenly in the given order.
    numeric = all(type(value) in (int, float) for value in distinct.values())
    places = {text: value if numeric else i for i, (text, value) in enumerate(distinct.items())}
    xs = pd.Series({name: float(places[repr(value)]) for name, value in values.items()})
    ticks = [words.value_name(x, value, results.names) for value in distinct.values()]
    if len(set(ticks)) < len(ticks):
        ticks = [words.value_name(x, v, results.names, short=False) for v in distinct.values()]
    (points, channels), legend = styles(points, x, on_axis=True), Legend()
    keys = keys or [k for k in ("psnr", EXTERNAL, MEMORY, STEP_TIME) if points[k].notna().any()]
    shown = figures.by_memory_kind(points, keys)
    figure, (panels,) = figures.panel_grid(results.title, width, 1, len(shown))
    for axes, (key, group) in zip(panels, shown, strict=True):
        axes.set_xlabel(words.axis_name(x, results.names))
        unit = figures.name_axis(axes.yaxis, results, key, group)
        _draw(axes, group[group.index.isin(xs.index)], xs, key, unit)
        for row in each(group[~group.index.isin(xs.index) & group[key].notna()]):
            axes.axhline(row[key] / unit, color=row.look["c"], lw=1.3)
            axes.update_datalim([(0, row[key] / unit)], updatex=False)
        if xs.max() > 20 * xs.min() > 0:
            figures.log_scale(axes, "x", xs)
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, ticks)) > 24 else {}
        axes.set_xticks(list(places.values()), [wrapped(text, 16) for text in ticks], **slant)
        legend |= _finish(axes, rows[rows.trains | ~rows.index.isin(points.index)], key, unit)
    figures.add_legend(figure, *channels, legend | _footnotes(results, keys))
    return figure


def _draw(
    axes: Axes, rows: pd.DataFrame, xs: pd.Series, key: str, unit: float, joined: bool = True
) -> None:
    """A marker for each row, with its spread over seeds, and a line along each curve."""
    rows = rows.assign(x=xs, y=rows[key] / unit).dropna(subset="y").sort_values("x")
    for row in each(rows):
        spread = row[f"{key}_sd"] / unit if row.scored > 1 else None
        axes.errorbar(row.x, row.y, spread, elinewidth=0.9, **row.look | {"ls": "none"})
    for _, curve in rows.groupby("curve", sort=False) if joined else ():
        first = curve.iloc[0]
        partner = voxel_partner(rows, first) if first.equal == "voxels" else None
        curve = rows[rows.index.isin([*curve.index, getattr(partner, "name", None)])]
        axes.plot(curve.x, curve.y, c=first.look["c"], ls=first.look["ls"], lw=1.4, zorder=1.5)
    axes.margins(x=0.08, y=0.1)


def baselines(rows: pd.DataFrame, key: str) -> list[tuple[str, float, bool]]:
    """Validation's pick of each baseline, highest first: its name, its score, and if it is near.

    A line far below the models would squash the range that matters. The highest may lie further.
    A start that is one of the baselines is not listed again.
    """
    scored = rows[rows[key].notna()]
    picked = scored[key][scored.index.isin(best(scored[~scored.trains], "family").index)]
    picked = picked[~picked.round(2).duplicated()].sort_values(ascending=False)
    models = list(scored[key][scored.trains]) or [-math.inf]
    room = max(1.5, max(models) - min(models))
    top = picked.max() if picked.max() >= min(models) - 2 * room else math.inf
    floor = min(*models, top) - 0.3 * room
    return [(str(name), score, score >= floor) for name, score in picked.items()]


def _finish(axes: Axes, rows: pd.DataFrame, key: str, unit: float) -> Legend:
    """Once the points are drawn: the scale of a cost, or the baselines of a PSNR."""
    if key in (MEMORY, STEP_TIME, TRAINING):
        figures.log_scale(axes, "y", rows[key] / unit)
        if axes.get_yscale() == "linear":
            axes.set_ylim(bottom=0)
    legend: Legend = {}
    below, order = [], list(best(rows[~rows.trains]).index) + list(rows.index[~rows.trains])
    for name, score, near in baselines(rows, key) if key.endswith("psnr") else ():
        if near:
            dashes = _DASHES[order.index(name) % len(_DASHES)]
            text = "Total variation (TV)" if name == "TV" else name
            legend[text] = axes.axhline(score, color=GREY, ls=dashes, lw=1.1, zorder=1)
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
    return legend | {f"Mean of {name}": None for name in rows.index[rows.survivors != ""]}

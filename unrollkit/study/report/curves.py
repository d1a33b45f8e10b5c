"""Quality and cost against peak memory, or against one swept setting."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unrollkit.study.report import figure as figures
from unrollkit.study.report import words
from unrollkit.study.report.figure import GREY, PALETTE, Legend, method_colour, wrapped
from unrollkit.study.report.names import Row, each, name_without, sides
from unrollkit.study.report.results import Results, best, voxel_partner
from unrollkit.study.report.saved import EXTERNAL, MEMORY, STEP_TIME, TRAINING, of_problem
from unrollkit.study.report.table import seed_count

_MOST_PROBLEMS = 6
_RING: dict[str, Any] = {"marker": "o", "ms": 15, "mfc": "none", "color": "#222222", "mew": 0.6}
_DASHES = ("--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)), (0, (10, 4)), (0, (1, 4)))
_PLAIN: dict[str, Any] = {"c": PALETTE[0], "marker": "o", "ms": 6.5, "ls": "-"}
_CHANNELS: dict[str, list[dict[str, Any]]] = {
    "fill": [{}, {"mfc": "white", "ls": (0, (3, 1.5))}],
    "colour": [{"c": colour} for colour in PALETTE],
    "marker": [{"marker": marker} for marker in "so^DvPX*"],
    "size": [{"ms": size} for size in (5, 8.5, 12, 15)],
}
#: How a channel is shown in the legend.
_SIGNS: dict[str, dict[str, Any]] = {"fill": {}, "colour": {"marker": "none", "lw": 2.5}}
_SIGNS |= {"marker": {"ls": "none"}, "size": {"ls": "none"}}
#: The settings that have the first choice of a channel.
_FIRST = ("method", "patch", "voxels", "approximation")


def draw_curves(results: Results, width: float, keys: Sequence[str] = ()) -> Figure:
    """A line of panels for each problem and kind of memory. Problems along the axis share one.

    A search shows validation PSNR alone, with its front; no test score appears in it.
    """
    x, search = results.study["plot"].get("x") or MEMORY, results.kind == "search"
    rows = results.rows.assign(facet="" if of_problem(x) else results.rows.problem_name)
    # A baseline that moves with the setting, as with the number of views, is a curve too.
    moves = rows.details.map(lambda named: x in named) & (rows.seeds > 0)
    points, legend = _styled(rows[moves | (rows.trains & rows[MEMORY].notna())], x)
    time = TRAINING if points[TRAINING].notna().all() else STEP_TIME
    usual = ["psnr", EXTERNAL, time] if x == MEMORY else ["psnr", EXTERNAL, MEMORY, STEP_TIME]
    keys = keys or ["val_psnr"] * search or [key for key in usual if points[key].notna().any()]
    facets = points[points.trains][["facet", "memory_kind"]].drop_duplicates()
    title = results.title + f", first {_MOST_PROBLEMS} problems" * (len(facets) > _MOST_PROBLEMS)
    figure, panels = figures.panel_grid(title, width, min(len(facets), _MOST_PROBLEMS), len(keys))
    for line, (facet, kind) in zip(panels, facets.to_numpy(), strict=False):
        own = points[(points.facet == facet) & points.memory_kind.isin([kind, ""])]
        for axes, key in zip(line, keys, strict=True):
            axes.set_title(wrapped(facet, 40))
            unit = figures.name_axis(axes.yaxis, results, key, own)
            own = own.assign(x=_place(axes, results, own, x))
            own = own.assign(y=own[key] / unit, spread=own[f"{key}_sd"] / unit)
            _draw(axes, own.dropna(subset="y").sort_values("x"), joined=not search)
            if search and len(front := own[own.on_front].sort_values("x")):
                (legend["Best validation PSNR for its memory"],) = axes.plot(
                    front.x, front.y, **_RING, lw=0.7, drawstyle="steps-post"
                )
            if key.endswith("psnr"):
                legend |= _draw_baselines(axes, rows[(rows.facet == facet) & ~moves], key)
            elif key in (MEMORY, STEP_TIME, TRAINING) and not figures.log_scale(axes, "y", own.y):
                axes.set_ylim(bottom=0)
    figures.add_legend(figure, legend | _footnotes(rows))
    return figure


def _styled(rows: pd.DataFrame, x: str) -> tuple[pd.DataFrame, Legend]:
    """Add each row's `look`, and its `curve`: along the setting `x`, or else along the patch.

    The method has the colour and the patch the marker. A setting with more values than any free
    channel can show has none, and its legend says so.
    """
    texts = pd.DataFrame([_factors(row) for row in each(rows)], rows.index)
    texts = texts[[k for k in texts if not of_problem(k) and k != x]]
    looks = {name: dict(_PLAIN) for name in rows.index}
    free, legend = dict(_CHANNELS), Legend()
    for key in sorted(texts, key=lambda key: (*_FIRST, key).index(key)):
        firsts = rows.groupby(texts[key], sort=False).first()
        if len(firsts) < 2 and key != "method":
            continue
        if key == "patch":
            size = [sides(settings["patch"]) for settings in firsts.settings]
            firsts = firsts.assign(size=[*map(math.prod, size)]).sort_values(["dims", "size"])
        wanted = {"method": ["colour"], "patch": ["marker"]}.get(key, list(free))
        channel = next((name for name in wanted if len(free.get(name, ())) >= len(firsts)), None)
        if channel is None:
            legend[f"Also varies: {words.setting_name(key, {})}"] = None
            continue
        options = free.pop(channel) if len(firsts) > 1 else free[channel]
        if key == "method" and firsts.method.map(method_colour).is_unique:
            options = [{"c": method_colour(method)} for method in firsts.method]
        for text, option in zip(firsts.index, options, strict=False):
            for name in texts.index[texts[key] == text]:
                looks[name] |= option
            sign: dict[str, Any] = {**_PLAIN, "c": GREY, **_SIGNS[channel], **option}
            legend[text] = Line2D([], [], **sign)
    along = "patch" if x == MEMORY else x
    keys = [along, *(key for named in rows.details for key in named if of_problem(key))]
    curves = [name_without(row, *keys) + row.family for row in each(rows)]
    return rows.assign(look=list(looks.values()), curve=curves), legend


def _factors(row: Row) -> dict[str, str]:
    """A row's value on each axis, in the words of the legend."""
    factors = {"voxels": "equal steps"} if row.equal == "steps" else {}
    factors |= row.details | {"method": row.label or row.method_name}
    return factors | ({"patch": f"{row.dims}D, {factors['patch']}"} if "patch" in factors else {})


def _place(axes: Axes, results: Results, rows: pd.DataFrame, x: str) -> pd.Series:
    """Name the horizontal axis, and return the place on it of each row that has `x`."""
    if x == MEMORY:
        places = rows[MEMORY] / figures.name_axis(axes.xaxis, results, MEMORY, rows)
        figures.log_scale(axes, "x", places)
        return places
    values = {row.name: row.settings[x] for row in each(rows) if x in row.settings}
    distinct = list({repr(value): value for value in values.values()}.values())
    # Numbers lie at themselves, and anything else evenly in the given order.
    numeric = all(type(value) in (int, float) for value in distinct)
    ticks = distinct if numeric else list(range(len(distinct)))
    if min(ticks, default=0) > 0:
        figures.log_scale(axes, "x", ticks)
    names = [words.value_name(x, value, results.names) for value in distinct]
    if len(set(names)) < len(names):
        names = [words.value_name(x, value, results.names, short=False) for value in distinct]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 24 else {}
    axes.set_xticks(ticks, [wrapped(name, 16) for name in names], **slant)
    axes.set_xlabel(words.axis_name(x, results.names))
    return pd.Series({name: ticks[distinct.index(v)] for name, v in values.items()}, dtype=float)


def _draw(axes: Axes, rows: pd.DataFrame, joined: bool) -> None:
    """A marker for each row and a line along each curve. A row without `x` is a level line."""
    for row in each(rows[rows.x.isna()]):
        _level(axes, row.y, c=row.look["c"], lw=1.3)
    for row in each(rows := rows.dropna(subset="x")):
        spread = row.spread if row.scored > 1 else None
        axes.errorbar(row.x, row.y, spread, elinewidth=0.9, **row.look | {"ls": "none"})
    for _, curve in rows.groupby("curve", sort=False) if joined else ():
        first = curve.iloc[0]
        partner = voxel_partner(rows, first) if first.equal == "voxels" else None
        curve = rows[rows.index.isin([*curve.index, getattr(partner, "name", None)])]
        axes.plot(curve.x, curve.y, c=first.look["c"], ls=first.look["ls"], lw=1.4, zorder=1.5)
    axes.margins(x=0.08, y=0.1)


def _level(axes: Axes, y: float, **look: Any) -> Line2D:
    line = axes.axhline(y, zorder=1, **look)
    axes.update_datalim([(0, y)], updatex=False)
    axes.autoscale_view()
    return line


def _draw_baselines(axes: Axes, rows: pd.DataFrame, key: str) -> Legend:
    """A line for validation's pick of each. A start that is one of them is not drawn again.

    One far below the points would squash them, so it is only named. The highest may lie further.
    """
    picked = best(rows[~rows.trains], "family")
    scores = picked.sort_values("competes", ascending=False, kind="stable")[key]
    low, high = axes.dataLim.intervaly
    room = max(1.5, high - low)
    top = scores.max() if scores.max() >= low - 2 * room else math.inf
    dashes, legend, below = dict(zip(scores.index, cycle(_DASHES))), Legend(), []
    distinct = scores[~scores.round(2).duplicated()].dropna()
    for name, score in distinct.sort_values(ascending=False).items():
        if score >= min(low, top) - 0.3 * room:
            text = "Total variation (TV)" if name == "TV" else str(name)
            legend[text] = _level(axes, score, c=GREY, ls=dashes[name], lw=1.1)
        else:
            below.append(f"↓ {wrapped(str(name), 32, 1)}: {score:.2f} dB")
    low, high = axes.get_ylim()
    axes.set_ylim(low - 0.06 * len(below) * (high - low), high)
    note = "\n".join(below)
    axes.text(0.99, 0.015, note, transform=axes.transAxes, ha="right", size="small", c=GREY)
    return legend


def _footnotes(rows: pd.DataFrame) -> Legend:
    """What the points rest on, and the trained rows without one, so that none goes unsaid."""
    legend = Legend()
    if seeds := seed_count(rows):
        legend[f"Mean ± s.d. of {seeds}"] = Line2D([], [], color=GREY, marker="|", ms=11, ls="none")
    for status, group in rows[rows.trains & (rows.seeds == 0)].groupby("status"):
        who = group.index[0] if len(group) == 1 else f"{len(group)} rows"
        legend[f"Not drawn, {words.status_name(str(status))}: {who}"] = None
    return legend | {f"Mean of {name}": None for name in rows.index[rows.survivors != ""]}

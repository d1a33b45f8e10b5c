"""One visual channel for each axis of a study: colour, marker, fill or size."""

import math
from typing import Any

import pandas as pd
from matplotlib.lines import Line2D

from unrollkit.study.report.effects import sides
from unrollkit.study.report.figure import GREY, PALETTE, Legend, method_colour
from unrollkit.study.report.names import Row, each, name_without
from unrollkit.study.report.saved import of_problem
from unrollkit.study.report.words import setting_name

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


def styles(
    rows: pd.DataFrame, along: str, on_axis: bool = False
) -> tuple[pd.DataFrame, list[Legend]]:
    """Add each row's `look`, and the `curve` that it shares with those that differ in `along`.

    The method has the colour and the patch the marker. A setting with more values than any free
    channel can show has none, and its legend says so.
    """
    texts = pd.DataFrame([_factors(row) for row in each(rows)], rows.index)
    texts = texts[[k for k in texts if not of_problem(k) and not (on_axis and k == along)]]
    looks = {name: dict(_PLAIN) for name in rows.index}
    free, legends = dict(_CHANNELS), list[Legend]()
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
            legends.append({f"Also varies: {setting_name(key, {})}": None})
            continue
        options = free.pop(channel) if len(firsts) > 1 else free[channel]
        if key == "method" and firsts.method.map(method_colour).is_unique:
            options = [{"c": method_colour(method)} for method in firsts.method]
        legends.append({})
        for text, option in zip(firsts.index, options, strict=False):
            for name in texts.index[texts[key] == text]:
                looks[name] |= option
            sign: dict[str, Any] = {**_PLAIN, "c": GREY, **_SIGNS[channel], **option}
            legends[-1][text] = Line2D([], [], **sign)
    keys = [along, *(key for named in rows.details for key in named if of_problem(key))]
    curves = [name_without(row, *keys) + row.family for row in each(rows)]
    return rows.assign(look=list(looks.values()), curve=curves), legends


def _factors(row: Row) -> dict[str, str]:
    """A row's value on each axis, in the words of the legend."""
    factors = {"voxels": "equal steps"} if row.equal == "steps" else {}
    factors |= row.details | {"method": row.label or row.method_name}
    return factors | ({"patch": f"{row.dims}D, {factors['patch']}"} if "patch" in factors else {})

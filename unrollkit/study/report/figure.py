"""What all figures share: style, axes, legends and saving. No pyplot state."""

import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from unrollkit.files import atomic_path
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import MEMORY
from unrollkit.study.report.words import axis_name, memory_name, plain, unit_of

#: After Okabe and Ito's colours, which the colour-blind tell apart; then four more.
PALETTE = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#d99400",
    "#41a6e0", "#6a3d9a", "#8c564b", "#9a9a00", "#222222",
)  # fmt: skip
GREY = "#666666"
#: From each entry's text to its sign, if it has one.
Legend = dict[str, Artist | None]

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a name with dollar signs in it is not a formula
    "font.size": 9.5,
    "axes.titlesize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "errorbar.capsize": 2.5,
    "image.composite_image": False,
    "figure.constrained_layout.w_pad": 0.1,
    "figure.constrained_layout.h_pad": 0.07,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


@contextmanager
def figure_style(changes: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Draw and save inside this block, so that the user's matplotlibrc changes nothing."""
    styles: list[Any] = ["default", _STYLE, dict(changes or {})]
    with matplotlib.style.context(styles), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(wrapped(title, int(width * 9), 2), fontweight="bold", parse_math=False)
    return figure


def panel_grid(
    title: str, width: float, lines: int, count: int, height: float = 0, sharey: bool = False
) -> tuple[Figure, np.ndarray]:
    """A figure and its panels, `count` in each line. Where they do not fit, they are stacked."""
    shape = (lines * count, 1) if width < 2.2 * count + 1 else (lines, count)
    height = height or min(4.4, max(2.7, width / shape[1] * (1.2 if shape[1] > 1 else 0.85)))
    figure = new_figure(width, 0.4 + height * shape[0], title)
    return figure, figure.subplots(*shape, squeeze=False, sharey=sharey).reshape(lines, count)


def wrapped(text: str, width: int, lines: int = 3) -> str:
    return textwrap.fill(plain(text), width, max_lines=lines, placeholder=" …")


def add_legend(figure: Figure, legend: Legend) -> None:
    """Below the panels, in as many columns as fit. The figure grows to hold it."""
    width, height = figure.get_size_inches()
    if names := [wrapped(name, int(width * 11)) for name in legend]:
        lines = [line for name in names for line in name.splitlines()]
        count = max(1, int(width / (0.069 * max(map(len, lines)) + 0.65)))
        handles = [sign or Line2D([], [], linestyle="none") for sign in legend.values()]
        figure.legend(handles, names, loc="outside lower center", ncols=count)
        figure.set_size_inches(width, height + 0.2 * np.ceil(len(lines) / count))


def method_colour(method: str) -> str:
    """The same in every figure."""
    return PALETTE[{"unrolled": 0, "postprocess": 1, "staged": 2, "pnp": 4}.get(method, 3)]


def name_axis(axis: Axis, results: Results, key: str, rows: pd.DataFrame) -> int:
    """Name an axis after a figure of these rows, and return the size of its unit."""
    name, (unit, size) = axis_name(key, results.names), unit_of(key, rows[key].dropna())
    if key == MEMORY:
        name = f"Peak {memory_name(rows.memory_kind.max())}"
    elif key in results.metrics:
        name, unit, size = f"Test {results.names.get(key, key)}", "", 1
    axis.set_label_text(name + f" ({unit})" * bool(unit))
    return size


def log_scale(axes: Axes, which: str, values: Iterable[float]) -> bool:
    """Make an axis logarithmic, with plain numbers on it, if its values span a wide range."""
    positive = [value for value in values if value > 0]
    ratio = max(positive) / min(positive) if positive else 1
    if wide := ratio >= 6:
        axes.set(**{f"{which}scale": "log"})
        axis = axes.xaxis if which == "x" else axes.yaxis
        steps = (1, 2, 3, 5, 7) if ratio < 10 else (1, 2, 5) if ratio < 300 else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    return wide


def save_figure(figure: Figure, folder: Path, stem: str) -> list[Path]:
    """Write `stem`.png and `stem`.pdf."""
    paths = [folder / f"{stem}.png", folder / f"{stem}.pdf"]
    for path in paths:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:])
        figure.set_layout_engine("none")  # the second file keeps the layout of the first
    return paths

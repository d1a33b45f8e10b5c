"""What all figures share: style, axes, legends, labels and saving. No pyplot state."""

import statistics
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from unrollkit.files import atomic_path
from unrollkit.study.report.names import Row
from unrollkit.study.report.words import memory_name, memory_unit, plain

#: After Okabe and Ito's colours, which the colour-blind tell apart; then four more.
PALETTE = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#d99400",
    "#41a6e0", "#6a3d9a", "#8c564b", "#9a9a00", "#222222",
)  # fmt: skip
GREY = "#666666"
#: From each entry's text to its sign, if it has one.
Legend = dict[str, Artist | None]
#: Where a label may lie, as seen from its point; the first is preferred.
_WAYS = np.array([(0, 1), (0, -1), (1, -1), (-1, 1), (1, 0), (-1, 0), (1, 1), (-1, -1)] * 5)
#: Gaps between a point and its label, in points. Beyond the first, a line joins them.
_GAPS = np.repeat([8, 18, 30, 44, 60], 8)
_MARKER_RADIUS = 6
#: The axes, the point, the text and its colour.
Label = tuple[Axes, tuple[float, float], str, str]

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
    FigureCanvasAgg(figure)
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


def add_legend(figure: Figure, entries: Legend) -> None:
    """A legend below the panels, in as many columns as fit; the figure grows to hold it."""
    if not entries:
        return
    width, height = figure.get_size_inches()
    names = [wrapped(name, int(width * 11)) for name in entries]
    longest = max(len(line) for name in names for line in name.split("\n"))
    columns = max(1, min(len(names), int(width / (0.069 * longest + 0.65))))
    handles = [handle or Line2D([], [], linestyle="none") for handle in entries.values()]
    figure.legend(handles, names, loc="outside lower center", ncols=columns)
    lines = sum(name.count("\n") + 1 for name in names)
    figure.set_size_inches(width, height + 0.2 * -(-lines // columns))


def row_style(row: Row) -> dict[str, Any]:
    """The same colour and marker for a method and its dimension in every figure of a study."""
    first = {"unrolled": 0, "postprocess": 1}.get(row.method, 2 + (":" in row.method))
    colour = PALETTE[((0, 5), (1, 4), (2, 8), (6, 3))[first][int(row.dims == 2)]]
    style = {"c": colour if row.trains else GREY, "marker": "s" if row.dims == 2 else "o"}
    return style | ({"mfc": "white"} if row.equal == "voxels" else {})


def memory_axis(axis: Axis, kind: str, values: Iterable[float]) -> int:
    """Name an axis after the kind of memory on it, and return the bytes in its unit."""
    unit, size = memory_unit(statistics.median_low(list(values) or [0]))
    axis.set_label_text(f"Peak {memory_name(kind)} ({unit})")
    return size


def log_scale(axes: Axes, which: str, values: Iterable[float]) -> None:
    """Make an axis logarithmic, with plain numbers on it, if its values span a wide range."""
    positive = [value for value in values if value > 0]
    ratio = max(positive) / min(positive) if positive else 1
    if ratio < 6:
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    steps = (1, 2, 3, 5, 7) if ratio < 10 else (1, 2, 5) if ratio < 300 else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def save_figure(figure: Figure, folder: Path, stem: str) -> list[Path]:
    """Write `stem`.png and `stem`.pdf."""
    paths = [folder / f"{stem}.png", folder / f"{stem}.pdf"]
    for path in paths:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:])
        figure.set_layout_engine("none")  # the second file keeps the layout of the first
    return paths


def place_labels(figure: Figure, labels: list[Label]) -> None:
    """Lay the figure out, then put each label in turn where it covers the least."""
    figure.draw_without_rendering()
    pixels = figure.dpi / 72
    drawn = {axes: _drawn(axes, _MARKER_RADIUS * pixels) for axes in figure.axes}
    for axes, point, text, colour in labels:
        probe = axes.text(*point, text, size="small")
        half = np.array(probe.get_window_extent().size) / 2 + pixels
        probe.remove()
        offsets = _WAYS * ((_GAPS * pixels / np.hypot(*_WAYS.T))[:, None] + half)
        centres = axes.transData.transform(point) + offsets
        low, high = (centres - half)[:, None], (centres + half)[:, None]
        taken, strokes = drawn[axes]
        boxes = np.array(taken)
        shared = np.minimum(boxes[:, 2:], high) - np.maximum(boxes[:, :2], low)
        covered = shared.clip(0).prod(axis=2).sum(axis=1)
        outside = np.maximum(axes.bbox.min - low, high - axes.bbox.max).clip(0).sum(axis=(1, 2))
        crossed = ((strokes > low) & (strokes < high)).all(axis=2).any(axis=1)
        best = np.argmin(200 * (covered > 0) + covered + 200 * outside + 25 * crossed + _GAPS)
        taken.append(np.append(low[best], high[best]))
        leader = {"arrowstyle": "-", "color": colour, "lw": 0.5, "shrinkA": 0, "shrinkB": 4}
        axes.annotate(
            text, point, tuple(offsets[best] / pixels), textcoords="offset points", ha="center",
            va="center", size="small", color=colour, annotation_clip=False, in_layout=False,
            arrowprops=leader if _GAPS[best] > _GAPS[0] else None,
        )  # fmt: skip


def _drawn(axes: Axes, radius: float) -> tuple[list[np.ndarray], np.ndarray]:
    """In pixels: the boxes of the texts and markers, and samples along lines and error bars."""
    boxes = [np.array(text.get_window_extent().extents) for text in axes.texts]
    bars = [each for each in axes.collections if isinstance(each, LineCollection)]
    paths = [axes.transData.transform(p.vertices) for each in bars for p in each.get_paths()]
    for line in axes.lines:
        path = line.get_transform().transform(line.get_path().vertices)
        if line.get_marker() not in ("None", "_", "|"):
            boxes += [np.append(p - radius, p + radius) for p in path if np.isfinite(p).all()]
        if line.get_linestyle() != "None":
            paths.append(path)
    strokes = [np.linspace(a, b, 120) for path in paths for a, b in pairwise(path)]
    return boxes, np.concatenate([np.empty((0, 2)), *strokes])

"""What all figures share: their style, their axes and how they are saved. No pyplot state."""

import io
import statistics
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from unrollkit.files import atomic_path
from unrollkit.study.report.cells import Cell
from unrollkit.study.report.words import memory_name, memory_unit, plain

#: After Okabe and Ito's colours, which the colour-blind tell apart; then four more.
PALETTE = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#d99400",
    "#41a6e0", "#6a3d9a", "#8c564b", "#9a9a00", "#222222",
)  # fmt: skip
GREY = "#666666"
MARKERS = "osD^vPX*"
PSNR_LABEL = "Test PSNR (dB)"
TIME_LABEL = "Seconds per training step"

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a name with dollar signs in it is not a formula
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "errorbar.capsize": 2.5,
    "image.composite_image": False,
    "figure.constrained_layout.w_pad": 0.1,
    "figure.constrained_layout.h_pad": 0.07,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


@contextmanager
def figure_style() -> Iterator[None]:
    """Draw and save inside this block, so that the user's matplotlibrc changes nothing."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    figure.suptitle(wrapped(title, int(width * 9), 2), fontweight="bold", fontsize=11)
    return figure


def wrapped(text: str, width: int, lines: int = 3) -> str:
    return textwrap.fill(plain(text), width, max_lines=lines, placeholder=" …")


def add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    """A legend below the panels, in as many columns as fit; the figure grows to hold it."""
    if not entries:
        return
    width, height = figure.get_size_inches()
    names = [wrapped(name, int(width * 12)) for name in entries]
    longest = max(len(line) for name in names for line in name.split("\n"))
    columns = max(1, min(len(names), int(width / (0.066 * longest + 0.65))))
    figure.legend(list(entries.values()), names, loc="outside lower center", ncols=columns)
    lines = sum(name.count("\n") + 1 for name in names)
    figure.set_size_inches(width, height + 0.19 * -(-lines // columns))


def family_colour(cell: Cell) -> str:
    """The same colour for a method and its dimension in every figure."""
    if not cell.trained:
        return GREY
    return PALETTE[{"unrolled": (0, 5), "postprocess": (1, 4)}[cell.method][cell.dims == 2]]


def dims_marker(cell: Cell) -> str:
    return "s" if cell.dims == 2 else "o"


def spread(cell: Cell, key: str) -> float:
    """The half-length of an error bar; NaN draws none."""
    stat = cell.stat(key)
    return stat.spread if stat and stat.spread is not None else float("nan")


def memory_axis(axis: Axis, kind: str | None, values: Sequence[float]) -> int:
    """Name an axis after the kind of memory on it, and return the bytes in its unit."""
    unit, size = memory_unit(statistics.median_low(values or [0]))
    axis.set_label_text(f"Peak {memory_name(kind)} ({unit})")
    return size


def log_scale(axes: Axes, which: str, values: Sequence[float]) -> None:
    """Make an axis logarithmic, with plain numbers on it, if its values span a wide range."""
    positive = [value for value in values if value > 0]
    ratio = max(positive) / min(positive) if positive else 1
    if ratio < 6:
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 300 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def save_figure(figure: Figure, folder: Path, stem: str) -> list[Path]:
    """Write `stem`.png and `stem`.pdf."""
    paths = [folder / f"{stem}.png", folder / f"{stem}.pdf"]
    for path in paths:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:])
        figure.set_layout_engine("none")  # the second file keeps the layout of the first
    return paths

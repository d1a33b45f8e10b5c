"""Which pictures a study gets, with their captions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from unrollkit.study.report.axis import draw_axis
from unrollkit.study.report.cells import Cell
from unrollkit.study.report.figure import figure_style, png_bytes, save_figure
from unrollkit.study.report.html import Picture
from unrollkit.study.report.rows import draw_rows
from unrollkit.study.report.saved import Study
from unrollkit.study.report.slices import ERROR_SHARE, draw_slices
from unrollkit.study.report.tradeoff import draw_search, draw_tradeoff


@dataclass(frozen=True)
class _Plot:
    draw: Callable[[Study, Sequence[Cell], str], Figure]
    heading: str
    caption: str


_TRADEOFF = _Plot(
    draw_tradeoff,
    "Quality and speed against memory",
    "Each point is a trained model at its peak memory in training: circles are 3D networks and "
    "squares 2D ones. Grey lines are reference methods; those far below are named at the foot.",
)
_SEARCH = _Plot(
    draw_search,
    "Validation PSNR against memory",
    "Each point is a model trained to the end. Trials that were stopped early are not drawn and "
    "are never on the front.",
)
_AXIS = _Plot(draw_axis, "Quality and cost along the swept setting", "Grey lines are references.")
_ROWS = _Plot(draw_rows, "Quality and cost", "Bars are measured; a tick is the memory forecast.")
#: For each kind of study its own plot, and any that only the page shows.
_PLOTS = {
    "tradeoff": [_TRADEOFF],
    "memory": [_TRADEOFF, _ROWS],
    "search": [_SEARCH],
    "axis": [_AXIS, _TRADEOFF],
    "dimensions": [_ROWS, _TRADEOFF],
    "ablation": [_ROWS, _TRADEOFF],
    "recipe": [_ROWS, _TRADEOFF],
    "baselines": [_ROWS, _TRADEOFF],
}
_SLICES = (
    "Centre slices of the first test volume at the sparsest sampling, from each model's first "
    "finished seed. All share one window, taken from the ground truth; the errors run to "
    f"{ERROR_SHARE:.0%} of its width. The figure on an error map is the PSNR of that slice alone, "
    "with the window's width as the peak."
)


def draw_pictures(
    study: Study, cells: Sequence[Cell], folder: Path
) -> tuple[list[Picture], Picture | None, list[Path]]:
    """Draw the plots and the slices for the page, and return them with the files written."""
    name = folder.resolve().name
    title = study.title
    plots = _PLOTS[study.kind]
    if not any(cell.trained and cell.has("peak_memory_bytes") for cell in cells):
        plots = [_ROWS] if cells else []  # there is no curve yet, but each cell has its row
    bars = " Error bars: one standard deviation over seeds." * any(c.done[1:] for c in cells)
    slices = None
    pictures: list[Picture] = []
    paths: list[Path] = []
    with figure_style():
        for plot in plots:
            figure = plot.draw(study, cells, title)
            if not paths:
                paths = save_figure(figure, folder, name)
            png = png_bytes(figure) if pictures else paths[0].read_bytes()
            pictures.append(Picture(plot.heading, plot.caption + bars, png))
        if panels := draw_slices(cells, title):
            paths += save_figure(panels, folder, f"{name}_slices")
            slices = Picture("Slices and error maps", _SLICES, paths[-2].read_bytes())
        else:  # an earlier run's slices would pass for this one's
            for suffix in ("png", "pdf"):
                (folder / f"{name}_slices.{suffix}").unlink(missing_ok=True)
    return pictures, slices, paths

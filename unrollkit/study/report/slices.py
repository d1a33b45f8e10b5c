"""Centre slices of the first test volume and their error maps, under one window."""

import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from unrollkit.study.report.figure import new_figure, wrapped
from unrollkit.study.report.names import each
from unrollkit.study.report.results import START, Results, best
from unrollkit.study.report.words import sampling_name
from unrollkit.training.record import SLICES_FILE

#: Error maps run from zero to this share of the window's width.
ERROR_SHARE = 0.2
_MOST_ROWS = 18


class Slices(NamedTuple):
    """One slice across each of the three axes, and the window of the ground truth."""

    references: list[np.ndarray]
    estimates: list[np.ndarray]
    low: float
    high: float


def load_slices(trial_folder: Path) -> Slices | None:
    """A trial's slices, or None if it left none that can be read."""
    try:
        with np.load(trial_folder / SLICES_FILE, allow_pickle=False) as stored:
            references, estimates = (
                [stored[f"{name}_{axis}"].astype(np.float32) for axis in range(3)]
                for name in ("reference", "estimate")
            )
            low, high = map(float, stored["window"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return Slices(references, estimates, low, high if high > low else low + 1)


def chosen_slices(results: Results) -> tuple[dict[str, Slices], list[str]]:
    """The slices to show, by row, and the names of the finished rows that are left out.

    The best baseline and the chosen model come first, then the best of each kind, then the front.
    Only the first problem is shown: one window and one caption are fair only on one scan.
    """
    finished = results.rows[(results.rows.seeds > 0) & (results.rows.method != START)]
    rows = finished[finished.problem.isin(finished.problem[:1])]
    leading = best(rows[rows.competes], "trains").sort_values("trains")
    ranked = rows.sort_values(["on_front", "val_psnr"], ascending=False)
    order = [*leading.index, *best(rows, "family", "network").index, *ranked.index]
    shown = {
        str(row.name): slices
        for row in each(rows.loc[list(dict.fromkeys(order))[:_MOST_ROWS]])
        if (slices := load_slices(results.done(row).folder.iloc[0]))
    }
    return shown, [name for name in finished.index if name not in shown]


def scan_name(scans: list[dict[str, Any]]) -> str:
    """That of the scan whose slices a trial keeps: the first that it scored."""
    names = (f"volume “{scan['volume']}” at {sampling_name(scan['sampling'])}" for scan in scans)
    return next(names, "the first test volume")


def draw_slices(columns: dict[str, Slices], title: str, side: float = 0) -> Figure:
    """The estimates above their errors, in columns `side` inches wide beside the ground truth.

    Each half is one picture, since an axes for each slice would take seconds to draw.
    """
    truth, count = next(iter(columns.values())), 1 + len(columns)
    side = side or max(1, min(1.9, 12 / count))
    pitch = 1 + max(picture.shape[1] for picture in truth.references)
    bottoms = np.cumsum([len(picture) + 1 for picture in truth.references])
    greys, errors = np.full((2, bottoms[-1], count * pitch), np.nan)
    height = 2 * side * min(bottoms[-1] / pitch, 5) + 1.1 + 0.4 * bool(title)
    figure = new_figure(side * count + 1.3, height, title)
    upper, lower = figure.subplots(2)
    for axis, reference in enumerate(truth.references):
        top, (rows, width) = bottoms[axis] - len(reference) - 1, reference.shape
        greys[top : top + rows, :width] = reference
        lower.text(pitch / 2, top + rows / 2, f"Error across\naxis {axis}", ha="center", size=8)
        for place, slices in enumerate(columns.values(), 1):
            where = np.s_[top : top + rows, place * pitch : place * pitch + width]
            greys[where] = slices.estimates[axis]
            errors[where] = np.abs(slices.estimates[axis] - slices.references[axis])
    for place, name in enumerate(["Ground truth", *columns]):
        name = wrapped(name, max(12, int(side * 13)), 6)
        for axes in (upper, lower)[: 1 + bool(place)]:
            axes.text((place + 0.5) * pitch, -1, name, ha="center", va="bottom", size=8)
    for axes, values, colours, window, label in (
        (upper, greys, "gray", (truth.low, truth.high), "Value"),
        (lower, errors, "magma", (0, ERROR_SHARE * (truth.high - truth.low)), "Absolute error"),
    ):
        image = axes.imshow(values, colours, clim=window, interpolation="nearest")
        figure.colorbar(image, ax=axes, label=label, pad=0.01, fraction=0.03, aspect=25)
        axes.set_axis_off()
    return figure

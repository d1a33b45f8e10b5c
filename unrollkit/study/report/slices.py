"""Centre slices of the first test volume and their error maps, under one window."""

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from unrollkit.study.report.cells import Cell, picks
from unrollkit.study.report.figure import new_figure, wrapped
from unrollkit.training.record import SLICES_FILE

#: Error maps run from zero to this share of the window's width.
ERROR_SHARE = 0.2
CAPTION = (
    "Centre slices of the first test volume at the sparsest sampling, from each model's first "
    "finished seed. All share one window, taken from the ground truth; the errors run to "
    f"{ERROR_SHARE:.0%} of its width. The figure on an error map is the PSNR of that slice alone, "
    "with the window's width as the peak."
)
_ERROR_COLOURS = "magma"
_USUAL_COLUMNS, _MOST_COLUMNS = 8, 11
_SMALLEST_PICTURE = 256
_GAP = 0.03


@dataclass(frozen=True)
class Slices:
    """One slice across each of the three axes, and the window of the ground truth."""

    references: list[np.ndarray]
    estimates: list[np.ndarray]
    low: float
    high: float

    @property
    def largest_error(self) -> float:
        return ERROR_SHARE * (self.high - self.low)

    def error(self, axis: int) -> np.ndarray:
        return np.abs(self.estimates[axis] - self.references[axis])

    def same_truth(self, other: "Slices") -> bool:
        return all(
            a.shape == b.shape and np.allclose(a, b, atol=1e-4 * (self.high - self.low))
            for a, b in zip(self.references, other.references, strict=True)
        )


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


def slice_pictures(trial_folder: Path) -> dict[str, np.ndarray]:
    """For each axis, an RGB picture of the ground truth, the estimate and the error in a row."""
    slices = load_slices(trial_folder)
    if slices is None:
        return {}
    pictures = {}
    for axis, pair in enumerate(zip(slices.references, slices.estimates, strict=True)):
        greys = (np.hstack(pair) - slices.low) / (slices.high - slices.low)
        errors = slices.error(axis) / slices.largest_error
        parts = [
            colormaps[colours](np.nan_to_num(values).clip(0, 1), bytes=True)[..., :3]
            for colours, values in (("gray", greys), (_ERROR_COLOURS, errors))
        ]
        zoom = -(-_SMALLEST_PICTURE // max(pair[0].shape))
        picture = np.hstack(parts).repeat(zoom, axis=0).repeat(zoom, axis=1)
        pictures[f"truth_estimate_error_axis{axis}"] = picture
    return pictures


def draw_slices(cells: Sequence[Cell], title: str) -> Figure | None:
    """A column for each cell; of many cells, the best of each method and then the front."""
    done = [cell for cell in cells if cell.done]
    front = sorted((c for c in done if c.on_front), key=lambda cell: -cell.mean("val_psnr"))
    room = min(max(_USUAL_COLUMNS, len({cell.family for cell in done})), _MOST_COLUMNS)
    wanted = list(dict.fromkeys([*picks(done, lambda cell: (cell.parts, cell.dims)), *front]))
    chosen = done if len(done) <= room else wanted[:room]
    loaded = {c: s for c in done if c in chosen and (s := load_slices(c.done[0].folder))}
    if not loaded:
        return None
    first = next(iter(loaded.values()))
    # One window is fair only on one object.
    columns = {cell: slices for cell, slices in loaded.items() if slices.same_truth(first)}
    return _panels(first, columns, title)


def _panels(truth: Slices, columns: dict[Cell, Slices], title: str) -> Figure:
    """Lay the pictures out on one sheet, in inches: an axes for each would take seconds."""
    side = min(1.9, 12 / (len(columns) + 1))
    names = [
        wrapped(name, int(side * 14), 5) for name in ("Ground truth", *(c.name for c in columns))
    ]
    header = 0.5 + 0.14 * max(name.count("\n") + 1 for name in names)
    ratios = [picture.shape[0] / picture.shape[1] for picture in truth.references] * 2
    tops = header + np.cumsum([0, *(side * min(ratio, 1.6) + _GAP for ratio in ratios)])
    lefts = 0.1 + (side + _GAP) * np.arange(len(columns) + 2)
    width, height = lefts[-1] + 1.1, tops[-1] + 0.1
    figure = new_figure(width, height, title)
    figure.set_layout_engine("none")
    sheet = figure.add_axes((0, 0, 1, 1))
    sheet.set_axis_off()
    grey = ScalarMappable(Normalize(truth.low, truth.high), "gray")
    heat = ScalarMappable(Normalize(0, truth.largest_error), _ERROR_COLOURS)

    def show(picture: np.ndarray, row: int, left: float, scale: ScalarMappable) -> None:
        bottom = tops[row + 1] - _GAP
        extent = (left, left + (bottom - tops[row]) / ratios[row], bottom, tops[row])
        image = sheet.imshow(picture, scale.cmap, extent=extent, interpolation="nearest")
        image.set_norm(scale.norm)

    for left, name in zip(lefts, names, strict=False):
        sheet.text(left + side / 2, header - 0.05, name, ha="center", va="bottom", size=8)
    for axis in range(3):
        show(truth.references[axis], axis, lefts[0], grey)
        centre = lefts[0] + side / 2, tops[3 + axis : 5 + axis].mean()
        sheet.text(*centre, f"Error across\naxis {axis}", ha="center", va="center", size=8)
        for left, slices in zip(lefts[1:], columns.values(), strict=False):
            error = slices.error(axis)
            show(slices.estimates[axis], axis, left, grey)
            show(error, 3 + axis, left, heat)
            if (rms := float(np.sqrt(np.mean(error**2)))) > 0:
                psnr = f"{20 * np.log10((truth.high - truth.low) / rms):.1f} dB"
                backing = {"facecolor": "black", "edgecolor": "none", "pad": 1}
                sheet.text(left + 0.04, tops[4 + axis] - 0.08, psnr, c="w", size=7, bbox=backing)
    sheet.set(xlim=(0, width), ylim=(height, 0), aspect="auto")
    for scale, row, label in ((grey, 0, "Value"), (heat, 3, "Absolute error")):
        bounds = (lefts[-1] + 0.05, tops[row] + 0.1, 0.12, tops[row + 3] - tops[row] - 0.25)
        figure.colorbar(scale, sheet.inset_axes(bounds, transform=sheet.transData), label=label)
    return figure

"""Centre slices of the first test volume and their error maps, under one window."""

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from unrollkit.study.report._cells import Cell, best, grouped
from unrollkit.study.report._figure import new_figure, wrapped
from unrollkit.training._record import SLICES_FILE

#: Error maps run from zero to this share of the window's width.
ERROR_SHARE = 0.2
_ERROR_COLOURS = "magma"
_MOST_COLUMNS = 11
_SMALLEST_PICTURE = 256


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
    picks = [best(group) or group[0] for group in grouped(done, lambda c: c.family).values()]
    picks += [cell for cell in done if cell.on_front]
    chosen = done if len(done) <= 8 else list(dict.fromkeys(picks))[: max(8, _count(done))]
    loaded = {c: s for c in done if c in chosen and (s := load_slices(c.done[0].folder))}
    if not loaded:
        return None
    first = next(iter(loaded.values()))
    # One window is fair only on one object.
    columns = {cell: slices for cell, slices in loaded.items() if slices.same_truth(first)}
    return _panels(first, columns, title)


def _count(cells: Sequence[Cell]) -> int:
    return min(len({cell.family for cell in cells}), _MOST_COLUMNS)


def _panels(truth: Slices, columns: dict[Cell, Slices], title: str) -> Figure:
    side = min(1.9, 12 / (len(columns) + 1))
    shapes = [float(np.clip(r.shape[0] / r.shape[1], 0.3, 1.6)) for r in truth.references] * 2
    figure = new_figure(side * (len(columns) + 1) + 1.3, side * sum(shapes) + 1.1, title)
    figure.set_layout_engine("compressed", w_pad=0.015, h_pad=0.015, wspace=0, hspace=0)
    grid = figure.subplots(6, len(columns) + 1, height_ratios=shapes)
    for axes in grid.flat:
        axes.set_axis_off()
    for column, (cell, slices) in enumerate([(None, truth), *columns.items()]):
        name = cell.name if cell else "Ground truth"
        grid[0, column].set_title(wrapped(name, int(side * 14), 5), fontsize=8)
        for axis in range(3):
            picture = (slices.estimates if cell else slices.references)[axis]
            grey = grid[axis, column].imshow(
                picture, cmap="gray", vmin=truth.low, vmax=truth.high, interpolation="nearest"
            )
            below = grid[3 + axis, column]
            if cell is None:
                below.text(0.5, 0.5, f"Absolute error\nacross axis {axis}", ha="center", size=8)
                continue
            error = slices.error(axis)
            heat = below.imshow(
                error, _ERROR_COLOURS, vmin=0, vmax=truth.largest_error, interpolation="nearest"
            )
            if (rms := float(np.sqrt(np.mean(error**2)))) > 0:
                psnr = f"{20 * np.log10((truth.high - truth.low) / rms):.1f} dB"
                below.text(0.03, 0.04, psnr, transform=below.transAxes, color="white", size=7)
    figure.colorbar(grey, ax=grid[:3], shrink=0.8, aspect=30, pad=0.01, label="Value")
    figure.colorbar(heat, ax=grid[3:], shrink=0.8, aspect=30, pad=0.01, label="Absolute error")
    return figure

"""Pictures of volumes and scans, for a first look."""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unrollkit.files import atomic_path
from unrollkit.io.checks import Spacing
from unrollkit.io.write import SIGNATURE, is_signed


@dataclass(frozen=True)
class Panel:
    title: str
    image: np.ndarray
    #: The labels of the vertical and the horizontal axis, and the size of a pixel along each.
    #: Without a size the image fills its panel.
    labels: tuple[str, str]
    steps: tuple[float, float] | None
    window: tuple[float, float]
    #: Pixels to draw in red.
    marks: np.ndarray | None = None


def window_of(*images: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(np.concatenate([image.ravel() for image in images]), [0.5, 99.8])
    return float(low), float(high if high > low else low + 1)


def centre_cuts(volume: np.ndarray, names: str, spacing: Spacing | None) -> list[Panel]:
    """The three centre slices under one window, or the only slice."""
    axes = [volume.shape.index(1)] if 1 in volume.shape else [0, 1, 2]
    images = [np.take(volume, volume.shape[axis] // 2, axis) for axis in axes]
    steps, unit = spacing or (1.0, 1.0, 1.0), "mm" if spacing else "voxels"
    panels = []
    for axis, image in zip(axes, images, strict=True):
        down, across = (other for other in range(3) if other != axis)
        title = f"{names[axis]} = {volume.shape[axis] // 2}"
        labels = f"{names[down]} ({unit})", f"{names[across]} ({unit})"
        panels.append(Panel(title, image, labels, (steps[down], steps[across]), window_of(*images)))
    return panels


def free_name(start: Path, overwrite: bool = False) -> Path:
    """START.png, or else START-2.png and so on. `overwrite` reaches only what `draw` wrote."""
    names = (Path(f"{start}{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    return next(n for n in names if not os.path.lexists(n) or overwrite and is_signed(n))


def draw(path: Path, rows: dict[str, list[Panel]]) -> None:
    """Write a PNG with a titled row of panels for each entry. Neighbours share a colour bar."""
    columns = max(map(len, rows.values()))
    figure = Figure(figsize=(4 * columns + 1, 4.3 * len(rows)), layout="constrained")
    parts = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
    for part, (title, panels) in zip(parts, rows.items(), strict=True):
        if title:
            part.suptitle(title, parse_math=False)
        places = part.subplots(1, len(panels), squeeze=False)[0]
        for index, (place, panel) in enumerate(zip(places, panels, strict=True)):
            height, width = np.multiply(panel.image.shape, panel.steps or 1)
            shown = place.imshow(
                panel.image,
                cmap="gray",
                vmin=panel.window[0],
                vmax=panel.window[1],
                extent=(0, width, height, 0),
                aspect="equal" if panel.steps else "auto",
            )
            if panel.marks is not None:
                down, across = np.add(np.nonzero(panel.marks), 0.5) / np.c_[panel.image.shape,]
                size = max(1.5, 200 / max(panel.image.shape))  # A pixel, or enough to be seen.
                place.plot(
                    across * width, down * height, "rs", ms=size, mew=0, scalex=False, scaley=False
                )
            place.set(title=panel.title, ylabel=panel.labels[0], xlabel=panel.labels[1])
            if all(later.window != panel.window for later in panels[index + 1 :]):
                part.colorbar(shown, ax=place, shrink=0.8)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120, format="png", metadata={"Software": SIGNATURE})

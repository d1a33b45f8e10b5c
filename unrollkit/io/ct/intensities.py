"""From detector intensities to line integrals."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import ndimage

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_memory
from unrollkit.io.ct.frames import Frames

# A pixel whose open-beam signal is under this share of the detector's median is dead.
_DEAD_GAIN = 0.01
# No detector measures a larger line integral.
_MOST_ATTENUATION = 30
_WHERE = "the scan's YAML file, whose `projections` may name a scanner's file"


@dataclass(frozen=True)
class Detector:
    """How to correct the images of a scan: by `flats`, or else by the level of `air`."""

    darks: Frames | None = None
    flats: Frames | None = None
    air: float | Literal["auto"] | None = None
    bin: int = 1
    #: What the images hold. None means intensities, unless they look otherwise.
    values: Literal["intensities", "line_integrals"] | None = "intensities"

    def line_integrals(self, views: Frames, upright: bool = True) -> tuple[np.ndarray, list[str]]:
        """−log((I − dark) / (flat − dark)) as (views, rows, columns), and notes for the user."""
        shape = (len(views), views.shape[0] // self.bin, views.shape[1] // self.bin)
        check_memory(Path(views.names[0]), shape, 8)  # The caller reorders the axes into a copy.
        values = np.empty(shape, np.float32)
        if self.values == "line_integrals":
            for index, image in enumerate(views.read()):
                values[index] = block_means(image, self.bin)
            _check_line_integrals(views.names[0], values if upright else values.swapaxes(1, 2))
            return values, []
        dark = _mean(self.darks) if self.darks else np.zeros(views.shape, np.float32)
        beam = self._open_beam(views, dark)
        dead_count, levels = 0, []
        for index, (name, image) in enumerate(zip(views.names, views.read(), strict=True)):
            if index == 0 and self.values is None:
                _check_intensities(name, image if upright else image.T, self.air is None)
            ratio = (image - dark) / beam
            dead_count += _fill_dead(name, ratio)
            if self.air == "auto":
                levels.append(_air_level(ratio))
                ratio /= levels[-1]
            values[index] = -np.log(block_means(ratio, self.bin))
        notes = []
        if dead_count:
            notes.append(
                f"{dead_count:,} dead or non-positive pixel readings in {len(views)} views "
                "were filled from their neighbours."
            )
        if levels:
            notes.append(f"air: auto found levels from {min(levels):.5g} to {max(levels):.5g}.")
        return values, notes

    def _open_beam(self, views: Frames, dark: np.ndarray) -> np.ndarray:
        """The signal without an object, NaN at dead pixels; 1 if each view finds its own."""
        if self.air == "auto":
            return np.ones_like(dark)
        if self.air is None:
            assert self.flats, "a description has flats or air"
            what, beam = self.flats.names[0], _mean(self.flats) - dark
        else:
            what, beam = f"The air level given for {views.names[0]}", self.air - dark
        typical = np.median(beam)
        if typical <= 0:
            raise UnrollkitError(f"{what} is no brighter than the dark image. Are they swapped?")
        return np.where(beam > _DEAD_GAIN * typical, beam, np.nan)


def _mean(frames: Frames) -> np.ndarray:
    return (sum(frames.read(), np.zeros(frames.shape)) / len(frames)).astype(np.float32)


def _sides_and_middle(image: np.ndarray) -> tuple[float, float, float]:
    """The mean of the darker side of an image, of its brighter side, and of its middle."""
    profile, side = image.mean(axis=0), max(1, image.shape[1] // 20)
    darker, brighter = sorted([float(profile[:side].mean()), float(profile[-side:].mean())])
    return (
        darker,
        brighter,
        float(profile[len(profile) // 4 : len(profile) - len(profile) // 4].mean()),
    )


def _check_intensities(name: Path | str, image: np.ndarray, has_flats: bool) -> None:
    """In intensities air is bright and lies at the sides. In line integrals it is near zero."""
    _, brighter, middle = _sides_and_middle(image)
    if 0 < image.max() < _MOST_ATTENUATION:
        is_suspect = brighter < 0.9 * middle or float(np.mean(image <= 0)) > 0.02
    else:
        is_suspect = not has_flats and brighter < 0.4 * middle
    if is_suspect:
        raise UnrollkitError(
            f"{name} seems to hold line integrals, not intensities: its values run from "
            f"{image.min():.3g} to {image.max():.3g}, and are low where air should be. "
            f"In {_WHERE}, state `values: line_integrals` (without air or flats), or else "
            "`values: intensities`."
        )


def _check_line_integrals(name: Path | str, values: np.ndarray) -> None:
    darker, _, middle = _sides_and_middle(values.mean(axis=0))
    typical = float(np.median(values[0]))
    # Transmissions are near 1 in air, which a wide hollow object's line integrals hardly are.
    if typical > _MOST_ATTENUATION or 0.9 < darker < 1.1 and middle < 0.97 * darker:
        raise UnrollkitError(
            f"{name} seems to hold intensities, not line integrals: it reads {darker:.4g} at the "
            f"side, where air should be 0. In {_WHERE}, give air or flats, and not values."
        )


def block_means(image: np.ndarray, side: int) -> np.ndarray:
    """Means over side×side blocks; the last rows and columns that fill no block are dropped."""
    rows, columns = (length // side for length in image.shape)
    blocks = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return blocks.mean(axis=(1, 3))


def _fill_dead(path: Path | str, ratio: np.ndarray) -> int:
    """Give each pixel without a positive value that of the nearest with one, and count them."""
    dead = ~(ratio > 0)
    count = int(dead.sum())
    if count * 2 > dead.size:
        raise UnrollkitError(
            f"{path}: {count / dead.size:.0%} of the pixels are at or below the dark level. "
            "The view is blank, or it holds line integrals: then state `values: line_integrals`."
        )
    if count:
        rows, columns = ndimage.distance_transform_edt(
            dead, return_distances=False, return_indices=True
        )
        ratio[dead] = ratio[rows[dead], columns[dead]]
    return count


def _air_level(image: np.ndarray) -> float:
    """The typical value of the brightest region, taken over blocks so that noise averages out."""
    blocks = block_means(image, max(1, min(image.shape) // 32))
    return float(np.median(blocks[blocks >= 0.9 * np.percentile(blocks, 98)]))

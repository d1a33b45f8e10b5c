"""From detector intensities to line integrals."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import ndimage

from unrollkit.data.formats.checks import check_memory
from unrollkit.data.formats.images import read_image
from unrollkit.errors import UnrollkitError

# A pixel whose open-beam signal is under this share of the detector's median is dead.
_DEAD_GAIN = 0.01


@dataclass(frozen=True)
class Detector:
    """How to correct the images of a scan: by `flats`, or else by the level of `air`."""

    shape: tuple[int, int]
    darks: Sequence[Path] = ()
    flats: Sequence[Path] = ()
    air: float | Literal["auto"] | None = None
    bin: int = 1

    def line_integrals(self, files: Sequence[Path]) -> tuple[np.ndarray, list[str]]:
        """−log((I − dark) / (flat − dark)) as (views, rows, columns), and notes for the user."""
        shape = (len(files), self.shape[0] // self.bin, self.shape[1] // self.bin)
        check_memory(files[0].parent, shape, 8)  # The caller reorders the axes into a copy.
        dark = self._mean(self.darks) if self.darks else np.zeros(self.shape, np.float32)
        beam = self._open_beam(files[0], dark)
        values = np.empty(shape, np.float32)
        dead_count, levels = 0, []
        for index, path in enumerate(files):
            ratio = (read_image(path, self.shape) - dark) / beam
            dead_count += _fill_dead(path, ratio)
            if self.air == "auto":
                levels.append(_air_level(ratio))
                ratio /= levels[-1]
            values[index] = -np.log(block_means(ratio, self.bin))
        notes = []
        if dead_count:
            notes.append(
                f"{dead_count:,} dead or non-positive pixel readings in {len(files)} views "
                "were filled from their neighbours."
            )
        if levels:
            notes.append(f"air: auto found levels from {min(levels):.5g} to {max(levels):.5g}.")
        return values, notes

    def _mean(self, files: Sequence[Path]) -> np.ndarray:
        total = np.zeros(self.shape)
        for path in files:
            total += read_image(path, self.shape)
        return (total / len(files)).astype(np.float32)

    def _open_beam(self, first_view: Path, dark: np.ndarray) -> np.ndarray:
        """The signal without an object, NaN at dead pixels; 1 if each view finds its own."""
        if self.air == "auto":
            return np.ones(self.shape, np.float32)
        beam = (self._mean(self.flats) if self.air is None else self.air) - dark
        typical = np.median(beam)
        if typical <= 0:
            what = self.flats[0] if self.flats else f"The air level given for {first_view.parent}"
            raise UnrollkitError(f"{what} is no brighter than the dark image. Are they swapped?")
        return np.where(beam > _DEAD_GAIN * typical, beam, np.nan)


def block_means(image: np.ndarray, side: int) -> np.ndarray:
    """Means over side×side blocks; the last rows and columns that fill no block are dropped."""
    rows, columns = (length // side for length in image.shape)
    blocks = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return blocks.mean(axis=(1, 3))


def _fill_dead(path: Path, ratio: np.ndarray) -> int:
    """Give each pixel without a positive value that of the nearest with one, and count them."""
    dead = ~(ratio > 0)
    count = int(dead.sum())
    if count * 2 > dead.size:
        raise UnrollkitError(
            f"{path}: {count / dead.size:.0%} of the pixels are at or below the dark level. "
            "The view is blank, or it holds line integrals where intensities are needed."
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

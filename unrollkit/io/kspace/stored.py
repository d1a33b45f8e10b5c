"""An array as a file stores it, and what its axes may mean."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unrollkit.io.checks import check_size
from unrollkit.io.kspace.header import Header, Placement

K_AXES = ("kx", "ky", "kz")
IMAGE_AXES = ("x", "y", "z")
STACKS = ("slice", "frame")
PAIRS = ("real_imag", "coil_pairs")
FRAMES_NOTE = "Its frames take the place of slices."
NEEDS_TRAJECTORY = (
    "Give `--trajectory FILE` to `unrollkit inspect` or `reconstruct`, or call "
    "`uk.read_scan(path, trajectory=...)`. Studies cannot train on such a scan."
)
#: Bytes for each complex value while a scan is read: k-space, its two channels and the coil maps.
BYTES_PER_VALUE = 24

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Axes:
    """One reading of an array: a name for each axis, or the index of it that is kept."""

    names: tuple[str | int, ...]
    dc: str = "centre"
    #: "centre", "corner", the axes that have it in the corner, or None if it is not stated.
    origin: str | tuple[str, ...] | None = None
    #: With Calgary-Campinas's factor (−1)^(ky+kz), and without the last 15% of kz.
    calgary: bool = False

    def where(self, *wanted: str) -> list[int]:
        return [axis for axis, name in enumerate(self.names) if name in wanted]

    def text(self, shape: tuple[int, ...]) -> str:
        """As a layout file has it, without the axes of size 1."""
        kept = (str(name) for name, side in zip(self.names, shape, strict=True) if side > 1)
        return f"[{', '.join(kept)}]"


@dataclass
class StoredKspace:
    format: str
    files: tuple[Path, ...]
    shape: tuple[int, ...]
    is_complex: bool
    take: Callable[[Index], np.ndarray]
    #: The readings that are usual in this format, and the same in words. Without the words, a
    #: header states the first, and the values need not be asked.
    usual: tuple[Axes, ...]
    convention: str
    column_major: bool = False
    mask: np.ndarray | None = None
    header: Header = Header(None)
    placement: Placement | None = None
    #: A noise scan (coils, samples), and a separate calibration scan on the same grid.
    noise: np.ndarray | None = None
    calibration: "StoredKspace | None" = None
    notes: tuple[str, ...] = ()
    #: fastMRI's `patient_id`, and the size (readout, phase) of its own reconstruction.
    patient: str = ""
    target_plane: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        check_size(self.files[0], self.shape, BYTES_PER_VALUE // (1 if self.is_complex else 2))

    def values(self, axes: Axes, parts: dict[int, slice]) -> np.ndarray:
        """Complex values with every stored axis, of which `parts` cuts some short."""
        index = (
            slice(name, name + 1) if isinstance(name, int) else parts.get(axis, slice(None))
            for axis, name in enumerate(axes.names)
        )
        values = self.take(tuple(index))
        for axis in axes.where(*PAIRS):
            pairs = np.array(np.moveaxis(values, axis, -1), np.float32, order="C")
            values = np.moveaxis(pairs.view(np.complex64), -1, axis)
        if axes.calgary:
            _, ny, nz, _ = values.shape
            values[:, :, -(-85 * nz // 100) :] = 0  # From ceil(0.85 nz) on, kz was not acquired.
            # The factor moves the head from the corners to the centre.
            values *= (1 - 2 * (np.add.outer(range(ny), range(nz)) % 2)).astype("f4")[..., None]
        return values

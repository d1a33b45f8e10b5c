"""An array as a file stores it, and what its axes may mean."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unrollkit.io.checks import MAX_SIDE, check_size
from unrollkit.io.kspace.header import Header, Placement

K_AXES = ("kx", "ky", "kz")
IMAGE_AXES = ("x", "y", "z")
STACKS = ("slice", "frame")
PAIRS = ("real_imag", "coil_pairs")
NEEDS_TRAJECTORY = (
    "Give `--trajectory FILE` to `unrollkit inspect` or `reconstruct`, or call "
    "`uk.read_scan(path, trajectory=...)`. Studies cannot train on such a scan."
)
# Bytes for each complex value while a scan is read: k-space, its two channels and the coil maps.
_BYTES_PER_VALUE = 24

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


@dataclass(frozen=True)
class StoredKspace:
    format: str
    files: tuple[Path, ...]
    shape: tuple[int, ...]
    is_complex: bool
    take: Callable[[Index], np.ndarray]
    #: The readings that are usual in this format, and the same in words.
    usual: tuple[Axes, ...]
    convention: str
    #: Whether a header states the first of them, so that the values need not be asked.
    is_certain: bool = False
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

    @property
    def subjects(self) -> tuple[str, ...]:
        return self.patient, self.header.patient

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


def check_kspace_size(
    path: Path, shape: tuple[int, ...], is_complex: bool = True, most: int = MAX_SIDE
) -> None:
    check_size(path, shape, _BYTES_PER_VALUE if is_complex else _BYTES_PER_VALUE // 2, most)


def in_memory(
    name: str, files: tuple[Path, ...], array: np.ndarray, readings: Iterable[str], convention: str
) -> StoredKspace:
    """An array that is loaded or mapped. If it is complex, it may have one of the `readings`."""
    is_complex, order = array.dtype.kind == "c", np.isfortran(array)
    check_kspace_size(files[0], array.shape, is_complex)
    usual = fitting(array.shape, *readings) if is_complex else ()
    layout = array.shape, is_complex, array.__getitem__
    return StoredKspace(name, files, *layout, usual, convention, column_major=order)


def fitting(shape: tuple[int, ...], *readings: str) -> tuple[Axes, ...]:
    """Those of `readings`, such as "coil ky kx", that have a name for each axis of `shape`.

    If none has, axes of size 1 go without a name: those at the end, or else all of them.
    """
    long = [axis for axis, side in enumerate(shape) if side > 1]
    for named in (range(len(shape)), range(max(long, default=0) + 1), long):
        found = [words for words in map(str.split, readings) if len(words) == len(named)]
        if found:
            names = (dict(zip(named, words, strict=True)) for words in found)
            return tuple(Axes(tuple(each.get(a, 0) for a in range(len(shape)))) for each in names)
    return ()

"""What every reader of volumes hands over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import Spacing, sizes

#: DICOM and ITK count towards the patient's left, back and head.
LPS = (-1, -1, 1)


@dataclass(frozen=True)
class VolumeFile:
    """A volume whose headers have been checked; `load` reads its values."""

    format: str
    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    spacing: Spacing | None
    load: Callable[[], np.ndarray]
    notes: tuple[str, ...] = ()
    #: From a voxel's (z, y, x) to the scanner's RAS coordinates in mm, where the header tells.
    affine: np.ndarray | None = None
    #: The values of air and of padding, where a header or the user states them.
    air: float | None = None
    padding: float | None = None
    #: The patient and the examination, where the format tells.
    subjects: tuple[str, ...] = ()
    #: See `discover.revision`.
    revision: int = 1


def placed(steps: np.ndarray, origin: Sequence[float], signs: Sequence[int]) -> np.ndarray | None:
    """The affine, from the steps along x, y and z as columns. `signs` turn their axes into RAS."""
    affine = np.eye(4)
    affine[:3] = np.c_[signs,] * np.column_stack([steps[:, ::-1], origin])
    return affine if np.isfinite(affine).all() and np.linalg.det(affine) else None


def three_axes(path: Path, declared: Sequence[int]) -> tuple[int, int, int]:
    shape = [int(side) for side in declared]
    while len(shape) > 3 and 1 in (shape[0], shape[-1]):
        del shape[-1 if shape[-1] == 1 else 0]
    if len(shape) != 3:
        raise UnrollkitError(
            f"{path} has size {sizes(declared)}, but a volume has three axes. "
            "Save one channel and one time point."
        )
    return shape[0], shape[1], shape[2]


def reversed_axes(path: Path, declared: Sequence[int]) -> tuple[int, int, int]:
    """(nz, ny, nx) from a header's (nx, ny, nz, 1, ...). One image is one slice."""
    nx, ny, nz = three_axes(path, (*declared, 1) if len(declared) == 2 else declared)
    if tuple(declared[:2]) != (nx, ny):
        raise UnrollkitError(f"{path} has size {sizes(declared)}: a time series, not a volume.")
    return nz, ny, nx

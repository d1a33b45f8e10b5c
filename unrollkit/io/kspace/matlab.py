"""Arrays in MAT files: up to version 7 through SciPy, and 7.3, which is HDF5, through h5py."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_memory, first_bytes, reading, sizes
from unrollkit.io.kspace.hdf5 import as_numbers
from unrollkit.io.kspace.stored import StoredKspace, in_memory
from unrollkit.io.layout import how_to_state

TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k", "coord", "coords", "kloc")
_READINGS = ("kx ky", "kx ky coil", "kx ky kz", "kx ky kz coil")
_CONVENTION = "complex (kx, ky, coils) or (kx, ky, kz, coils)"


def matlab_arrays(path: Path, axes: int = 1) -> dict[str, np.ndarray]:
    """The arrays of over three numbers with at least so many long axes, in MATLAB's order."""
    with reading(path):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                sets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
                check_memory(path, [sum(item.size for item in sets.values())], 16)
                found = {name: as_numbers(item[...]).T for name, item in sets.items()}
        else:
            check_memory(path, [sum(np.prod(shape) for _, shape, _ in scipy.io.whosmat(path))], 16)
            found = {k: np.asarray(v) for k, v in scipy.io.loadmat(path).items()}
    numbers = {name: a for name, a in found.items() if a.dtype.kind in "iufc" and a.size > 3}
    return {name: array for name, array in numbers.items() if array.squeeze().ndim >= axes}


def matlab_kspace(path: Path, variable: str | None, paired: bool = False) -> np.ndarray:
    """`variable`, or else `kspace`, or else the only complex array, a `paired` trajectory apart."""
    arrays = matlab_arrays(path, 1 if paired else 2)
    complex_ = [name for name, array in arrays.items() if array.dtype.kind == "c"]
    complex_ = [name for name in complex_ if not paired or name.lower() not in TRAJECTORY_NAMES]
    names = [variable] if variable else [n for n in arrays if n.lower() == "kspace"] or complex_
    if len(names) != 1 or names[0] not in arrays:
        found = ", ".join(f"{name} ({sizes(a.shape)})" for name, a in list(arrays.items())[:10])
        what = f"no array {variable!r}" if variable else f"{len(names) or 'no'} complex arrays"
        raise UnrollkitError(
            f"{path} holds {what}; its arrays of numbers are: {found or 'none'}. Which is k-space? "
            + how_to_state(path, "variable: NAME")
        )
    return arrays[names[0]]


def open_matlab(path: Path, variable: str | None) -> StoredKspace:
    return in_memory("MATLAB", (path,), matlab_kspace(path, variable), _READINGS, _CONVENTION)


def may_hold_kspace(path: Path) -> bool:
    """MAT files also hold masks, weights and notes, and other programs use the extension."""
    is_matlab = b"MATLAB".startswith(first_bytes(path, 6))
    return is_matlab and any(array.dtype.kind == "c" for array in matlab_arrays(path, 2).values())

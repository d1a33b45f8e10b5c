"""K-space in MAT files: up to version 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import math
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_memory, first_bytes, reading, sizes
from unrollkit.io.kspace.hdf5 import as_numbers, holds_complex
from unrollkit.io.kspace.stored import Index, StoredKspace, check_kspace_size, fitting
from unrollkit.io.layout import how_to_state

_NUMBERS = ("double", "single", "int8", "int16", "int32", "int64")
_READINGS = ("kx ky", "kx ky coil", "kx ky kz", "kx ky kz coil")
_CONVENTION = "complex (kx, ky, coils) or (kx, ky, kz, coils)"

Shape = tuple[int, ...]


def open_matlab(path: Path, variable: str | None) -> StoredKspace:
    shapes = _arrays(path)
    names = [variable] if variable else [name for name in shapes if name.lower() == "kspace"]
    names = names or _complex_arrays(path, shapes)
    if len(names) != 1 or names[0] not in shapes:
        found = ", ".join(f"{name} ({sizes(shape)})" for name, shape in list(shapes.items())[:10])
        what = f"no array {variable!r}" if variable else f"{len(names) or 'no'} complex arrays"
        raise UnrollkitError(
            f"{path} holds {what}; its arrays of numbers are: {found or 'none'}. Which is k-space? "
            + how_to_state(path, "variable: NAME")
        )
    name, shape = names[0], shapes[names[0]]
    check_kspace_size(path, shape)
    is_complex, take = _open(path, name)
    usual = fitting(shape, *_READINGS) if is_complex else ()
    notes = () if variable or name.lower() == "kspace" else (f"{name!r} is taken for k-space.",)
    return StoredKspace(
        "MATLAB",
        (path,),
        shape,
        is_complex,
        take,
        usual,
        _CONVENTION,
        column_major=True,
        by_lines=True,
        notes=notes,
    )


def may_hold_kspace(path: Path) -> bool:
    """MAT files also hold masks, weights and notes, and other programs use the extension."""
    with reading(path):
        is_matlab = b"MATLAB".startswith(first_bytes(path, 6))
        return is_matlab and bool(_complex_arrays(path, _arrays(path)))


def matlab_arrays(path: Path) -> dict[str, np.ndarray]:
    """All arrays of more than three numbers, read whole."""
    shapes = {name: shape for name, shape in _arrays(path, 1).items() if math.prod(shape) > 3}
    check_memory(path, [sum(map(math.prod, shapes.values()))], 16)
    return {name: _open(path, name)[1]((slice(None),) * len(s)) for name, s in shapes.items()}


def _arrays(path: Path, axes: int = 2) -> dict[str, Shape]:
    """The sizes, in MATLAB's order, of the arrays of numbers with at least so many long axes."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            found = {
                name: item.shape[::-1]
                for name, item in file.items()
                if isinstance(item, h5py.Dataset)
                and (holds_complex(item) or item.dtype.kind in "if")
            }
    else:
        found = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind in _NUMBERS}
    return {name: shape for name, shape in found.items() if sum(side > 1 for side in shape) >= axes}


def _complex_arrays(path: Path, shapes: dict[str, Shape]) -> list[str]:
    for shape in shapes.values():
        check_memory(path, shape, 16)
    return [name for name in shapes if _open(path, name)[0]]


def _open(path: Path, name: str) -> tuple[bool, Callable[[Index], np.ndarray]]:
    """Whether an array is complex, and how to read a part. Version 7 can only be read whole."""
    if not h5py.is_hdf5(path):
        array = scipy.io.loadmat(path, variable_names=[name])[name]
        return array.dtype.kind == "c", array.__getitem__

    def take(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return as_numbers(file[name][index[::-1]]).T

    with h5py.File(path, "r") as file:
        return holds_complex(file[name]), take

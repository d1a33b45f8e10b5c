"""K-space that a file holds as one array: HDF5 as in Calgary-Campinas, NumPy, BART and MATLAB."""

import math
import re
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import (
    check_length,
    check_memory,
    child,
    first_bytes,
    mapped_npy,
    reading,
    sizes,
    suffix,
)
from unrollkit.io.kspace.header import Header
from unrollkit.io.kspace.ismrmrd import Acquisitions, open_ismrmrd, raw_group
from unrollkit.io.kspace.stored import Axes, Index, StoredKspace
from unrollkit.io.layout import how_to_state
from unrollkit.io.text import read_text

HDF5_SUFFIXES, BART_SUFFIXES = (".h5", ".hdf5", ".mrd"), (".cfl", ".hdr")
TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k", "coord", "coords", "kloc")
#: The usual layouts of each format.
_READINGS = {
    "HDF5": ("kx ky", "slice kx ky", "slice coil kx ky"),
    "MATLAB": ("kx ky", "kx ky coil", "kx ky kz", "kx ky kz coil"),
    "NumPy": ("ky kx", "coil ky kx", "coil kx ky kz"),
}
_BART_AXES = {0: "kx", 1: "ky", 2: "kz", 3: "coil", 10: "frame", 13: "slice"}
_CONVENTIONS = {
    "HDF5": "complex (slices, coils, readout, phase) as in fastMRI, "
    "or real (x, ky, kz, 2·coils) as in Calgary-Campinas",
    "MATLAB": "complex (kx, ky, coils) or (kx, ky, kz, coils)",
    "NumPy": "complex (coils, ky, kx) or (coils, kx, ky, kz)",
    "BART": "(readout, phase 1, phase 2, coils), with frames in dimension 10 or slices in 13; "
    "`bart slice` takes one of any other",
}
_PARTS = ("real", "imag")


def open_array(path: Path, variable: str | None) -> StoredKspace:
    if suffix(path) in HDF5_SUFFIXES:
        with h5py.File(path, "r") as file:
            return _open_hdf5(path, file, variable)
    if suffix(path) in BART_SUFFIXES:
        name, files, array = "BART", _bart_files(path), load_array(path)
        names = tuple(_BART_AXES.get(axis, 0) for axis in range(array.ndim))
        is_usual = all(side == 1 or axis in _BART_AXES for axis, side in enumerate(array.shape))
        usual = (Axes(names),) * is_usual
    else:
        name, files = "MATLAB" if suffix(path) == ".mat" else "NumPy", (path,)
        array = matlab_kspace(path, variable) if name == "MATLAB" else load_array(path)
        usual = _fitting(array.shape, *_READINGS[name]) * np.iscomplexobj(array)
    values = array.shape, np.iscomplexobj(array), array.__getitem__
    return StoredKspace(name, files, *values, usual, _CONVENTIONS[name], np.isfortran(array))


def _fitting(shape: tuple[int, ...], *readings: str) -> tuple[Axes, ...]:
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


def _open_hdf5(path: Path, file: h5py.File, variable: str | None) -> StoredKspace:
    if not isinstance(data := file.get(name := variable or "kspace"), h5py.Dataset):
        if group := raw_group(file, variable):
            return open_ismrmrd(Acquisitions(path, group))
        raise UnrollkitError(
            f"{path} has no data set {name!r}, only {sorted(file)[:10]}. "
            + how_to_state(path, "variable: NAME")
        )
    shape, is_complex = data.shape, data.dtype.kind == "c" or data.dtype.names == _PARTS
    if not shape or not is_complex and data.dtype.kind not in "if":
        raise UnrollkitError(f"{path}: {name!r} holds {data.dtype} values, not k-space.")

    def take(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as reopened:
            return _as_numbers(reopened[name][index])

    def beside(key: str) -> np.ndarray | None:
        if not isinstance(other := file.get(key), h5py.Dataset) or not other.size:
            return None
        check_memory(path, other.shape, 4 * other.dtype.itemsize)
        return np.asarray(other[()])

    usual = _fitting(shape, *(each + " real_imag" * (not is_complex) for each in _READINGS["HDF5"]))
    stored = StoredKspace("HDF5", (path,), shape, is_complex, take, (), _CONVENTIONS["HDF5"])
    if not is_complex and len(shape) == 4 and shape[3] % 2 == 0:
        stored.usual = (Axes(("x", "ky", "kz", "coil_pairs"), calgary=True),)
    # Calgary-Campinas has no `mask`, so beside its layout alone that is not ours to use.
    if is_complex or shape[-1] == 2:
        stored.usual, stored.mask = stored.usual + usual, beside("mask")
    if (xml := beside("ismrmrd_header")) is not None:
        stored.header = Header(xml.flat[0])
    target = file.get("reconstruction_rss", file.get("reconstruction_esc"))
    stored.target_plane = getattr(target, "shape", ())[1:]
    stored.patient = str(file.attrs.get("patient_id", ""))
    return stored


def _as_numbers(values: np.ndarray) -> np.ndarray:
    """MATLAB and others store a complex number as a record of two fields."""
    is_record = values.dtype.names == _PARTS
    return values["real"] + np.complex64(1j) * values["imag"] if is_record else values


def _bart_files(path: Path) -> tuple[Path, ...]:
    data, header = (child(path.parent, path.stem + end) for end in BART_SUFFIXES)
    if data is None or header is None:
        missing = path.with_suffix(".hdr" if data else ".cfl")
        raise UnrollkitError(f"{missing} is missing; BART data is a .cfl file with its .hdr.")
    return data, header


def load_array(path: Path) -> np.ndarray:
    """The mapped values of a .npy file, or of BART's pair, which have at least four axes."""
    if suffix(path) == ".npy":
        return mapped_npy(path)
    if suffix(path) not in BART_SUFFIXES:
        raise UnrollkitError(
            f"{path}: non-Cartesian k-space and its trajectory are read from .npy, BART .cfl "
            "and MATLAB .mat files. An ISMRMRD file must hold its own trajectory."
        )
    data, header = _bart_files(path)
    if not (found := re.search(r"(?m)# Dimensions\s+([0-9][0-9 \t]{0,400})$", read_text(header))):
        raise UnrollkitError(f"{header} needs a line of sizes after '# Dimensions'.")
    shape = [int(word) for word in found[1].split()]
    check_length(data, math.prod(shape) * 8, exact=True)
    with reading(data):
        return np.memmap(data, "<c8", "r", shape=(*shape, *[1] * (4 - len(shape))), order="F")


def matlab_arrays(path: Path, axes: int = 1) -> dict[str, np.ndarray]:
    """The arrays of over three numbers with at least so many long axes, in MATLAB's order."""
    with reading(path):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                sets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
                check_memory(path, [sum(item.size for item in sets.values())], 16)
                found = {name: _as_numbers(item[...]).T for name, item in sets.items()}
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


def may_hold_kspace(path: Path) -> bool:
    """MAT files also hold masks, weights and notes, and other programs use the extension."""
    is_matlab = b"MATLAB".startswith(first_bytes(path, 6))
    return is_matlab and any(array.dtype.kind == "c" for array in matlab_arrays(path, 2).values())

"""K-space as a data set in HDF5: Calgary-Campinas, fastMRI, and what people make in their image."""

from pathlib import Path

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.kspace.acquisitions import Acquisitions, raw_group
from unrollkit.io.kspace.header import Header
from unrollkit.io.kspace.ismrmrd import open_ismrmrd
from unrollkit.io.kspace.stored import Axes, Index, StoredKspace, check_kspace_size, fitting
from unrollkit.io.layout import how_to_state

HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd")
_FASTMRI = ("slice kx ky", "slice coil kx ky")
_CONVENTION = (
    "complex (slices, coils, readout, phase) as in fastMRI, "
    "or real (x, ky, kz, 2·coils) as in Calgary-Campinas"
)
_MAX_SMALL_BYTES = 2**28
_PARTS = ("real", "imag")


def open_hdf5(path: Path, variable: str | None) -> StoredKspace:
    with h5py.File(path, "r") as file:
        name = variable or "kspace"
        dataset = file.get(name)
        if not isinstance(dataset, h5py.Dataset):
            if group := raw_group(file, variable):
                return open_ismrmrd(Acquisitions.of(path, group))
            raise UnrollkitError(
                f"{path} has no data set {name!r}, only {sorted(file)[:10]}. "
                + how_to_state(path, "variable: NAME")
            )
        shape, is_complex = (
            dataset.shape,
            dataset.dtype.kind == "c" or dataset.dtype.names == _PARTS,
        )
        if not shape or not is_complex and dataset.dtype.kind not in "if":
            raise UnrollkitError(f"{path}: {name!r} holds {dataset.dtype} values, not k-space.")
        check_kspace_size(path, shape, is_complex)
        header = _small(path, file, "ismrmrd_header")
        # Calgary-Campinas has no such data set, so beside its layout this one is not ours to use.
        mask = _small(path, file, "mask") if is_complex or shape[-1] == 2 else None
        patient = str(file.attrs.get("patient_id", ""))
        target = file.get("reconstruction_rss", file.get("reconstruction_esc"))
        plane = getattr(target, "shape", ())[1:]

    def take(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as reopened:
            return as_numbers(reopened[name][index])

    return StoredKspace(
        "HDF5",
        (path,),
        shape,
        is_complex,
        take,
        _usual(shape, is_complex),
        _CONVENTION,
        mask=mask,
        header=Header(None if header is None else header.flat[0]),
        patient=patient,
        target_plane=plane,
    )


def _usual(shape: tuple[int, ...], is_complex: bool) -> tuple[Axes, ...]:
    if is_complex:
        return fitting(shape, "kx ky", *_FASTMRI)
    calgary = (Axes(("x", "ky", "kz", "coil_pairs"), calgary=True),)
    pairs = fitting(shape, *(f"{each} real_imag" for each in ("kx ky", *_FASTMRI)))
    is_even = len(shape) == 4 and shape[3] % 2 == 0
    return (calgary if is_even else ()) + (pairs if shape[-1] == 2 else ())


def _small(path: Path, file: h5py.File, name: str) -> np.ndarray | None:
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or not dataset.size:
        return None
    if dataset.nbytes > _MAX_SMALL_BYTES:
        raise UnrollkitError(f"{path}: {name!r} declares {dataset.nbytes:,} bytes, far too many.")
    return np.asarray(dataset[()])


def as_numbers(values: np.ndarray) -> np.ndarray:
    """MATLAB and others store a complex number as a record of two fields."""
    is_record = values.dtype.names == _PARTS
    return values["real"] + np.complex64(1j) * values["imag"] if is_record else values

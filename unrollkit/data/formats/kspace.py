"""Multi-coil k-space: Calgary-Campinas, fastMRI, BART and .npy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from scipy import fft

from unrollkit.data.formats.checks import (
    check_finite,
    check_length,
    check_size,
    child,
    npy_header,
    reading,
    sizes,
    suffix,
)
from unrollkit.data.formats.tiff import Spacing
from unrollkit.errors import UnrollkitError
from unrollkit.settings.text import read_text

HDF5_SUFFIXES = (".h5", ".hdf5")
KSPACE_SUFFIXES = (*HDF5_SUFFIXES, ".cfl", ".hdr", ".npy")
KSPACE_FORMATS = "Calgary-Campinas or fastMRI .h5, BART .cfl, or complex .npy"
# Bytes for each complex value while a scan is read: k-space, its two channels and the coil maps.
_BYTES_PER_VALUE = 24


@dataclass(frozen=True)
class KSpaceFile:
    """A file whose header has been checked.

    `planes(selection)` reads (coils, x, ky, kz) for a slice along x. `x_is_kspace` says that the
    first axis has yet to be transformed, and `by_lines` that whole lines along ky are sampled.
    """

    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    coils: int
    planes: Callable[[slice], np.ndarray]
    x_is_kspace: bool = False
    by_lines: bool = False
    spacing: Spacing | None = None

    def mask(self) -> np.ndarray:
        """The sampled points (ky, kz), from the middle plane alone unless that is empty."""
        middle = self.shape[0] // 2
        with reading(self.files[0]):
            mask = self._sampled(self.planes(slice(middle, middle + 1)))
            return mask if mask.any() else self._sampled(self.planes(slice(None)))

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """complex64 (coils, nx, ky, kz) with x in image space and DC centred, and the mask."""
        path = self.files[0]
        with reading(path):
            values = np.array(self.planes(slice(None)), dtype=np.complex64, order="C")
        check_finite(path, values)
        mask = self._sampled(values)
        if not mask.any():
            raise UnrollkitError(f"{path} holds only zeros.")
        if self.x_is_kspace:
            _check_readout(path, values, mask)
            for coil in values:
                image = fft.ifft(fft.ifftshift(coil, axes=0), axis=0, norm="ortho")
                coil[...] = fft.fftshift(image, axes=0)
        return values, mask

    def _sampled(self, values: np.ndarray) -> np.ndarray:
        mask = np.any(values, axis=(0, 1))
        return np.tile(mask.any(axis=0), (len(mask), 1)) if self.by_lines else mask


def is_fully_sampled(mask: np.ndarray) -> bool:
    """Whether the samples fill a rectangle, which allows for padding and partial Fourier."""
    if not mask.any():
        return False
    rows, columns = np.nonzero(mask)
    box = mask[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    return bool(box.mean() > 0.99 and box.size * 2 >= mask.size)


def _check_readout(path: Path, values: np.ndarray, mask: np.ndarray) -> None:
    sampled = np.any(values, axis=0)[:, mask]
    used = np.flatnonzero(sampled.any(axis=1))
    if sampled[used[0] : used[-1] + 1].mean() < 0.9:
        raise UnrollkitError(
            f"{path} is undersampled along its first k-space axis. Put the fully sampled "
            "readout there: (coils, kx, ky, kz) in .npy, dimension 0 in BART."
        )


def open_kspace(path: Path) -> KSpaceFile:
    with reading(path):
        if suffix(path) in HDF5_SUFFIXES:
            return _open_hdf5(path)
        return _open_npy(path) if suffix(path) == ".npy" else _open_bart(path)


def _from_array(files: tuple[Path, ...], array: np.ndarray) -> KSpaceFile:
    """From a memory map (coils, kx, ky, kz). A 2D scan becomes one plane along x."""
    if 1 in array.shape[2:]:
        array = np.moveaxis(array, array.shape.index(1, 2), 1)
    coils, nx, ny, nz = array.shape
    return KSpaceFile(files, (nx, ny, nz), coils, lambda part: array[:, part], x_is_kspace=True)


def _open_npy(path: Path) -> KSpaceFile:
    shape, dtype = npy_header(path)
    if shape[4:] == (1,):
        shape = shape[:4]
    if dtype.kind != "c" or len(shape) not in (3, 4):
        raise UnrollkitError(
            f"{path} holds {sizes(shape)} values of type {dtype}. K-space must be complex, "
            "as (coils, ky, kx) or (coils, kx, ky, kz)."
        )
    check_size(path, shape, _BYTES_PER_VALUE)
    array = np.load(path, mmap_mode="r").reshape(shape)
    return _from_array((path,), array if array.ndim == 4 else array[:, None])


def _open_bart(path: Path) -> KSpaceFile:
    data, header = (child(path.parent, path.stem + end) for end in (".cfl", ".hdr"))
    if data is None or header is None:
        missing = path.with_suffix(".hdr" if data else ".cfl")
        raise UnrollkitError(f"{missing} is missing; BART data is a .cfl file with its .hdr.")
    lines = [line.strip() for line in read_text(header).split("\n") if line.strip()]
    following = dict(zip(lines, lines[1:], strict=False))
    words = following.get("# Dimensions", "").split()
    if not words or not all(word.isdecimal() for word in words):
        raise UnrollkitError(f"{header} needs a line of sizes after '# Dimensions'.")
    shape = [int(word) for word in words] + [1] * 3
    check_size(header, shape[: len(words)], _BYTES_PER_VALUE)
    if math.prod(shape[4:]) > 1:
        raise UnrollkitError(
            f"{header} declares {' '.join(words)}. Only readout, phase 1, phase 2 and coil may "
            "be over 1; take one echo or frame with `bart slice`."
        )
    length, needed = data.stat().st_size, math.prod(shape) * 8
    check_length(data, length, needed)
    if length > needed:
        raise UnrollkitError(f"{data} holds {length:,} bytes, but {header} declares {needed:,}.")
    array = np.memmap(data, "<c8", "r", shape=tuple(shape[:4]), order="F")
    return _from_array((data, header), np.moveaxis(array, 3, 0))


def _open_hdf5(path: Path) -> KSpaceFile:
    with h5py.File(path, "r") as file:
        dataset = file.get("kspace")
        if not isinstance(dataset, h5py.Dataset):
            raise UnrollkitError(f"{path} has no data set 'kspace', only {sorted(file)[:10]}.")
        shape, dtype = dataset.shape, dataset.dtype
        if dtype.kind == "c" and len(shape) in (3, 4):
            check_size(path, shape, _BYTES_PER_VALUE)
            return _open_fastmri(path, file)
    if dtype.kind in "if" and len(shape) == 4 and shape[3] % 2 == 0:
        check_size(path, shape, _BYTES_PER_VALUE // 2)
        return KSpaceFile((path,), shape[:3], shape[3] // 2, partial(_calgary_planes, path))
    raise UnrollkitError(
        f"{path}: 'kspace' holds {sizes(shape)} values of type {dtype}. It must be real "
        "(x, ky, kz, 2·coils) as in Calgary-Campinas, or complex (slices, coils, readout, phase)."
    )


def _calgary_planes(path: Path, selection: slice) -> np.ndarray:
    with h5py.File(path, "r") as file:
        values = file["kspace"].astype(np.float32)[selection].view(np.complex64)
    _, ny, nz, _ = values.shape
    values[:, :, -(-85 * nz // 100) :] = 0  # From ceil(0.85 nz) on, kz was not acquired.
    # The factor (−1)^(ky+kz) moves the head from the corners to the centre.
    values *= (1 - 2 * (np.add.outer(np.arange(ny), np.arange(nz)) % 2)).astype("f4")[..., None]
    return np.moveaxis(values, 3, 0)


def _open_fastmri(path: Path, file: h5py.File) -> KSpaceFile:
    slices, *coils, readout, phase = file["kspace"].shape
    if "mask" in file and file["mask"].size != phase:
        raise UnrollkitError(f"{path}: 'mask' has {file['mask'].size} entries for {phase} lines.")
    lines = file["mask"][()].reshape(-1) != 0 if "mask" in file else np.ones(phase, bool)

    def planes(selection: slice) -> np.ndarray:
        with h5py.File(path, "r") as reopened:
            values = reopened["kspace"][selection]
        values[..., ~lines] = 0
        return values.reshape(len(values), -1, readout, phase).swapaxes(0, 1)

    spacing = _ismrmrd_spacing(file["ismrmrd_header"][()]) if "ismrmrd_header" in file else None
    shape = (slices, readout, phase)
    return KSpaceFile((path,), shape, math.prod(coils), planes, by_lines=True, spacing=spacing)


def _ismrmrd_spacing(header: bytes) -> Spacing | None:
    """Slice thickness and pixel size, if the XML header gives them."""
    try:
        root = ElementTree.fromstring(header)
        z, x, y = (
            float(root.findtext(f".//{{*}}reconSpace/{{*}}fieldOfView_mm/{{*}}{axis}", ""))
            / float(root.findtext(f".//{{*}}reconSpace/{{*}}matrixSize/{{*}}{axis}", ""))
            for axis in "zxy"
        )
    except (ElementTree.ParseError, TypeError, ValueError, ZeroDivisionError):
        return None
    return (z, x, y) if min(z, x, y) > 0 else None

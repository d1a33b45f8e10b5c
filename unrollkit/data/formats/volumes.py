"""Volumes: NIfTI, multi-page TIFF, folders of slices and .npy."""

import gzip
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from unrollkit.data.formats.checks import (
    check_finite,
    check_length,
    check_real,
    check_size,
    existing,
    npy_header,
    reading,
    sizes,
    suffix,
)
from unrollkit.data.formats.images import check_no_gap, common_shape, images_in, read_image, series
from unrollkit.data.formats.tiff import TIFF_SUFFIXES, Spacing, read_tiff, tiff_header
from unrollkit.errors import UnrollkitError

NIFTI_SUFFIXES = (".nii", ".nii.gz")
VOLUME_FORMATS = "NIfTI (.nii, .nii.gz), multi-page TIFF, .npy or a folder of TIFF or PNG slices"


@dataclass(frozen=True)
class VolumeFile:
    """A volume whose headers have been checked; `load` reads its values."""

    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    spacing: Spacing | None
    load: Callable[[], np.ndarray]


def read_volume(path: Path | str) -> np.ndarray:
    """A float32 array (z, y, x) in the file's own units."""
    return read_volume_with_spacing(path)[0]


def read_volume_with_spacing(path: Path | str) -> tuple[np.ndarray, Spacing | None]:
    """The volume, and its voxel size (z, y, x) in mm if the file records one."""
    path = existing(path)
    volume = open_volume(path)
    with reading(path):
        values = np.ascontiguousarray(volume.load(), dtype=np.float32).reshape(volume.shape)
    check_finite(path, values)
    return values, volume.spacing


def open_volume(path: Path) -> VolumeFile:
    if path.is_dir():
        images = images_in(path)
        if not images:
            raise UnrollkitError(f"{path} holds no slices. A volume is {VOLUME_FORMATS}.")
        return open_slices(series(images))
    if suffix(path) in NIFTI_SUFFIXES:
        return _open_nifti(path)
    if suffix(path) in TIFF_SUFFIXES:
        return VolumeFile((path,), *tiff_header(path), lambda: read_tiff(path))
    if suffix(path) == ".npy":
        shape, dtype = npy_header(path)
        check_real(path, dtype)
        return VolumeFile((path,), _three_axes(path, shape), None, lambda: np.load(path))
    raise UnrollkitError(f"{path} is not a volume. A volume is {VOLUME_FORMATS}.")


def open_slices(files: list[Path]) -> VolumeFile:
    """The volume that an ordered series of images makes."""
    check_no_gap(files, "slice")
    plane = common_shape(files)
    shape = (len(files), *plane)
    check_size(files[0].parent, shape)

    def load() -> np.ndarray:
        values = np.empty(shape, np.float32)
        for index, path in enumerate(files):
            values[index] = read_image(path, plane)
        return values

    return VolumeFile(tuple(files), shape, None, load)


def _three_axes(path: Path, declared: tuple[int, ...]) -> tuple[int, int, int]:
    shape = [int(side) for side in declared]
    while len(shape) > 3 and 1 in (shape[0], shape[-1]):
        del shape[-1 if shape[-1] == 1 else 0]
    if len(shape) != 3:
        raise UnrollkitError(
            f"{path} has size {sizes(declared)}, but a volume has three axes. "
            "Save one channel and one time point."
        )
    return shape[0], shape[1], shape[2]


def _open_nifti(path: Path) -> VolumeFile:
    with reading(path):
        with _nifti_stream(path) as stream:
            header = _nifti_header(path, stream.read(nibabel.Nifti2Header.sizeof_hdr))
        declared, dtype = header.get_data_shape(), header.get_data_dtype()
        check_size(path, declared, dtype.itemsize + 4)
        check_real(path, dtype)
        needed = header.get_data_offset() + math.prod(declared) * dtype.itemsize
        check_length(path, _nifti_length(path, needed), needed)
    nx, ny, nz = _three_axes(path, declared)
    if declared[:3] != (nx, ny, nz):
        raise UnrollkitError(f"{path} has size {sizes(declared)}: a time series, not a volume.")
    unit = {1: 1e3, 3: 1e-3}.get(int(header["xyzt_units"]) % 8, 1.0)  # metres, microns
    x, y, z = (abs(float(step)) * unit for step in header["pixdim"][1:4])
    spacing = (z, y, x) if all(0 < step < math.inf for step in (z, y, x)) else None

    def load() -> np.ndarray:
        with _nifti_stream(path) as stream:
            proxy = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
            values = np.asarray(proxy, dtype=np.float32)
            stream.read(1)  # gzip compares its checksum at the end of the stream.
        return values.T

    return VolumeFile((path,), (nz, ny, nx), spacing, load)


def _nifti_header(path: Path, block: bytes) -> Any:
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        header = kind(block[: kind.sizeof_hdr].ljust(kind.sizeof_hdr), check=False)
        if header["magic"] == kind.single_magic:
            return header
    raise UnrollkitError(f"{path} has no NIfTI header: it is truncated or of another format.")


def _is_gzip(path: Path) -> bool:
    """By content: browsers unpack a download and keep its name."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _nifti_stream(path: Path) -> Any:
    return gzip.open(path) if _is_gzip(path) else path.open("rb")  # noqa: SIM115


def _nifti_length(path: Path, needed: int) -> int:
    """The unpacked length, as far as `needed`. A whole gzip file states it in its last bytes."""
    if not _is_gzip(path):
        return path.stat().st_size
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        if int.from_bytes(file.read(4), "little") == needed % 2**32:
            return needed
    with gzip.open(path) as stream:
        return stream.seek(needed)

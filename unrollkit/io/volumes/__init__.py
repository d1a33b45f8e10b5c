"""Volumes: NIfTI, DICOM, NRRD, MetaImage, multi-page TIFF, folders of slices and .npy."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import (
    check_finite,
    check_real,
    check_size,
    existing,
    mapped_npy,
    reading,
    suffix,
)
from unrollkit.io.images import images_in, open_slices, series
from unrollkit.io.layout import stated_layout
from unrollkit.io.tiff import TIFF_SUFFIXES, open_tiff
from unrollkit.io.volume import VolumeFile, three_axes
from unrollkit.io.volumes.dicom import dicom_images, open_dicom
from unrollkit.io.volumes.dicom_file import is_dicom, open_dicom_file
from unrollkit.io.volumes.itk import open_metaimage, open_nrrd
from unrollkit.io.volumes.nifti import NIFTI_SUFFIXES, open_nifti

VOLUME_READERS: dict[str, Callable[[Path], VolumeFile]] = {
    **dict.fromkeys(NIFTI_SUFFIXES, open_nifti),
    **dict.fromkeys((".nrrd", ".nhdr"), open_nrrd),
    **dict.fromkeys((".mha", ".mhd"), open_metaimage),
    **dict.fromkeys(TIFF_SUFFIXES, open_tiff),
}
VOLUME_FORMATS = (
    "NIfTI (.nii, .nii.gz), NRRD, MetaImage (.mha, .mhd), multi-page TIFF, .npy, "
    "or a folder of DICOM, TIFF or PNG slices"
)


def read_volume(path: Path | str) -> NDArray[np.float32]:
    """Read a volume, recognising its format.

    Args:
        path: A NIfTI, NRRD, MetaImage, TIFF, DICOM or .npy file, or a folder of DICOM, TIFF or
            PNG slices.

    Returns:
        A float32 array (z, y, x) in the file's own units, with the scaling that its header
        states: Hounsfield units for clinical CT. Nothing is resampled, and padding is kept.

    Raises:
        UnrollkitError: The file is damaged, too large, or not one grey volume.

    Examples:
        >>> volume = uk.read_volume("patient1/")  # 120 DICOM files of 512 × 512
        >>> volume.shape
        (120, 512, 512)
    """
    return read_volume_file(path)[0]


def read_volume_file(path: Path | str) -> tuple[NDArray[np.float32], VolumeFile]:
    """The volume, and all that its headers say."""
    path = existing(path)
    volume = open_volume(path)
    with reading(path), np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(volume.load(), dtype=np.float32).reshape(volume.shape)
    check_finite(path, values)
    return values, volume


def open_volume(path: Path, volume: VolumeFile | None = None) -> VolumeFile:
    """What the headers say, unless a layout file overrules them. `volume` spares reading them."""
    volume = volume or (_open_folder(path) if path.is_dir() else _open_file(path))
    layout, files = stated_layout(path, "a volume")
    affine = volume.affine
    if affine is not None and layout.voxel_size:
        affine = affine * [*layout.voxel_size / np.linalg.norm(affine[:3, :3], axis=0), 1]
    return replace(
        volume,
        affine=affine,
        files=volume.files + files,
        spacing=layout.voxel_size or volume.spacing,
        air=volume.air if layout.air is None else layout.air,
        padding=layout.padding,
    )


def _open_folder(path: Path) -> VolumeFile:
    images, dicoms = images_in(path), dicom_images(path)
    if sum(len(file.frames) for file in dicoms) > len(images):
        return open_dicom(path, dicoms)
    if not images:
        raise UnrollkitError(f"{path} holds no slices. A volume is {VOLUME_FORMATS}.")
    return open_slices(series(images))


def _open_file(path: Path) -> VolumeFile:
    if reader := VOLUME_READERS.get(suffix(path)):
        return reader(path)
    if suffix(path) == ".npy":
        array = mapped_npy(path)
        check_size(path, array.shape, max(array.itemsize, 4))
        check_real(path, array.dtype)
        return VolumeFile(
            "NumPy", (path,), three_axes(path, array.shape), None, lambda: np.load(path)
        )
    if is_dicom(path):
        file = open_dicom_file(path)
        return open_dicom(path, [file] if file else [])
    raise UnrollkitError(f"{path} is not a volume. A volume is {VOLUME_FORMATS}.")

"""NIfTI-1 and -2, plain or packed."""

import gzip
import math
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import (
    as_spacing,
    check_length,
    check_real,
    check_size,
    first_bytes,
    reading,
)
from unrollkit.io.volume import VolumeFile, placed, reversed_axes

NIFTI_SUFFIXES = (".nii", ".nii.gz")


def open_nifti(path: Path) -> VolumeFile:
    import nibabel

    with reading(path):
        # By content: browsers unpack a download and keep its name.
        opener: Any = gzip.open if first_bytes(path, 2) == b"\x1f\x8b" else open
        with opener(path, "rb") as stream:
            block = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        kind: Any = nibabel.Nifti2Header if block[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(block[: kind.sizeof_hdr], check=False)
        if header["magic"] != kind.single_magic:
            raise ValueError("no NIfTI header")
        declared, dtype = header.get_data_shape(), header.get_data_dtype()
        check_size(path, declared, dtype.itemsize + 4)
        check_real(path, dtype)
        needed = header.get_data_offset() + math.prod(declared) * dtype.itemsize
        # Some writers pad a file. A whole plane to spare means that a size is wrong.
        spare = math.prod(declared) // max(declared) * dtype.itemsize
        if opener is open:
            check_length(path, needed)
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # Some writers leave it at 0.
        best = header.get_best_affine()[:3]
    unit = {1: 1000, 3: 1e-3}.get(int(header["xyzt_units"]) % 8, 1)  # metres, microns
    spacing = as_spacing([float(step) * unit for step in header["pixdim"][3:0:-1]])
    is_placed = header["sform_code"] or header["qform_code"]
    affine = placed(unit * best[:, :3], unit * best[:, 3], (1, 1, 1)) if is_placed else None

    def load() -> np.ndarray:
        with opener(path, "rb") as stream:
            proxy = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
            values = np.asarray(proxy, dtype=np.float32)
            if len(stream.read(spare)) == spare:  # At its end, gzip compares its checksum.
                raise UnrollkitError(f"{path} holds more values than its header declares.")
        return values.T

    return VolumeFile("NIfTI", (path,), reversed_axes(path, declared), spacing, load, (), affine)

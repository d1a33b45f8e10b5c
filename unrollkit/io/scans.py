"""`read_scan`: any measured scan, as tensors with their operator."""

import os
from pathlib import Path

import numpy as np
import torch

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import existing, stem
from unrollkit.io.ct.scans import read_ct_scan
from unrollkit.io.discover import SCAN_FORMATS, kind_of
from unrollkit.io.kspace import open_kspace
from unrollkit.io.kspace.ismrmrd_trajectory import has_own_trajectory
from unrollkit.io.kspace.noncartesian import read_noncartesian
from unrollkit.io.kspace.repairs import read_repaired
from unrollkit.io.scan import Scan
from unrollkit.operators.arrays import as_array
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps


def read_scan(
    path: Path | str,
    *,
    views: int | None = None,
    target: bool = True,
    trajectory: Path | str | np.ndarray | torch.Tensor | None = None,
) -> Scan:
    """Read a measured CT or MRI scan, recognising its format.

    Args:
        path: A CT scan's file or folder, or a file of k-space. What a k-space file does
            not say of itself is stated in `NAME.layout.yaml` beside it.
        views: Keep this many evenly spread views of a CT scan. The default is all.
        target: False leaves out the ground truth, and the time and memory that it takes.
        trajectory: That of non-Cartesian k-space: a .npy, BART or MATLAB file, or an array.
            ISMRMRD files bring their own.

    Returns:
        For CT, line integrals `y` (1, 1, rows, views, cols) and a `target` (1, 1, nz, ny, nx) in
        1/mm. For MRI, k-space `y` (1, 2, coils, nx, ny, nz), or as `NonCartesianMRI` gives it,
        and a `target` (1, 1, nx, ny, nz), in the file's own units. `target` is None if the scan
        is too sparse to give one. All tensors are float32 and on the CPU; `notes` says what was
        assumed or repaired.

    Raises:
        UnrollkitError: The file is damaged or too large, or its layout is in doubt.

    Examples:
        >>> scan = uk.read_scan("knee.h5")  # 36 slices, 15 coils, 640 × 368
        >>> scan.y.shape
        torch.Size([1, 2, 15, 36, 640, 368])
        >>> image = scan.physics.rss(scan.y)
    """
    path = existing(path)
    gridless = trajectory is not None or has_own_trajectory(path)
    kind = "kspace" if gridless else kind_of(path)
    if kind == "volume" and not path.is_dir():
        raise UnrollkitError(f"{path} holds a volume, not measurements. A scan is {SCAN_FORMATS}.")
    if kind != "kspace":
        return read_ct_scan(path, views, target)
    if views is not None:
        raise UnrollkitError(f"{path} is k-space, which has no views to choose from.")
    if not gridless:
        return _read_kspace(path, target)
    if isinstance(trajectory, str | os.PathLike):
        return read_noncartesian(path, existing(trajectory), target)
    return read_noncartesian(path, None if trajectory is None else as_array(trajectory), target)


def _read_kspace(path: Path, target: bool) -> Scan:
    file = open_kspace(path)
    read = read_repaired(file)
    try:
        maps = estimate_coil_maps(*map(torch.from_numpy, read.calibration))
        physics = CartesianMRI(read.mask, maps)
    except UnrollkitError as error:
        raise UnrollkitError(f"{path}: {error}") from error
    y = torch.from_numpy(np.stack([read.values.real, read.values.imag]))[None]
    truth = physics.rss(y) if target and not read.no_target_reason else None
    return Scan(y, physics, truth, stem(path), file.spacing, read.notes, affine=file.affine)

"""`read_scan`: any measured scan, as tensors with their operator."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import existing, stem
from unrollkit.io.ct.coverage import no_target_reason, spread_views
from unrollkit.io.ct.scans import is_ct_scan, open_ct_scan
from unrollkit.io.ct.walnut import Walnut
from unrollkit.io.discover import FORMATS, kind_of
from unrollkit.io.kspace import KSpaceFile
from unrollkit.io.kspace.ismrmrd import has_own_trajectory
from unrollkit.io.kspace.noncartesian import read_noncartesian
from unrollkit.io.kspace.repairs import RepairedKSpace
from unrollkit.io.scan import Scan
from unrollkit.operators.arrays import as_array
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.orbit import Orbit
from unrollkit.operators.cone_beam.overhang import find_overhang
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cone_beam.silhouette import Silhouettes
from unrollkit.operators.cone_beam.target import ground_truth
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
        raise UnrollkitError(f"{path} holds a volume, not measurements. {FORMATS}")
    if kind != "kspace":
        return read_ct_scan(path, views, target)[0]
    if views is not None:
        raise UnrollkitError(f"{path} is k-space, which has no views to choose from.")
    if not gridless:
        return _read_kspace(path, target)
    if isinstance(trajectory, str | os.PathLike):
        return read_noncartesian(path, existing(trajectory), target)
    return read_noncartesian(path, None if trajectory is None else as_array(trajectory), target)


def files_of(path: Path | str, trajectory: str | None) -> Iterator[Path]:
    """Those of a scan's files that a volume's name could take."""
    yield from map(existing, filter(None, (path, trajectory)))
    if is_ct_scan(path := existing(path)) or path.is_dir():
        yield from open_ct_scan(path).files


def _read_kspace(path: Path, target: bool) -> Scan:
    file = KSpaceFile(path)
    read = RepairedKSpace(file)
    try:
        maps = estimate_coil_maps(*map(torch.from_numpy, read.calibration))
        physics = CartesianMRI(read.mask, maps)
    except UnrollkitError as error:
        raise UnrollkitError(f"{path}: {error}") from error
    y = torch.from_numpy(np.stack([read.values.real, read.values.imag]))[None]
    truth = physics.rss(y) if target and not read.no_target_reason else None
    return Scan(y, physics, truth, stem(path), file.spacing, read.notes, affine=file.affine)


def read_ct_scan(path: Path, views: int | None, target: bool) -> tuple[Scan, np.ndarray]:
    """The scan, and the detector's pixels (rows, columns) that were repaired in some view."""
    opened = open_ct_scan(path)
    spread_views(opened.path, opened.geometry.views, views)  # Refused before the slow part.
    # Any other scan's alignment and ground truth come from every view, however few are kept.
    read = (Walnut(opened.path, views) if isinstance(opened, Walnut) else opened).read()
    y, geometry, notes = torch.from_numpy(read.values)[None, None], read.geometry, read.notes
    truth: torch.Tensor | partial[torch.Tensor | str] | None = None
    if isinstance(opened, Walnut):
        if target and opened.truth:
            truth = torch.from_numpy(opened.truth.load())[None, None]
    else:
        found, doubt = _at_the_sides(geometry, y)
        if not doubt and not opened.no_target_reason:
            doubt = no_target_reason(geometry, opened.geometry.views - geometry.views)
        notes += (*found, f"{doubt} The scan has no ground truth.") if doubt else (*found,)
        if target and not opened.no_target_reason and not doubt:
            whole = y.clone() if views is None else y  # The caller may change the scan's own y.
            truth = partial(ground_truth, geometry, whole, opened.description.target)
        if views is not None:
            chosen = spread_views(opened.path, geometry.views, min(views, geometry.views))
            y, geometry = y[:, :, :, torch.from_numpy(chosen)], geometry.select(chosen)
    voxel = geometry.voxel_size
    spacing = (voxel, voxel, voxel) if opened.has_units else None
    return Scan(y, ConeBeam(geometry), truth, stem(opened.path), spacing, notes), read.marks


def _at_the_sides(geometry: ConeBeamGeometry, y: torch.Tensor) -> tuple[list[str], str | None]:
    """Notes on an object that the detector's sides cut off, and why FDK may not make up for it."""
    orbit = Orbit(geometry)
    overhang = find_overhang(Silhouettes(geometry, y[0, 0]), orbit)
    if overhang is None or orbit.flaw():
        return [], None
    notes, (near, far) = [], sorted(orbit.reach())
    if overhang.half_fan:
        notes.append(
            f"The detector is shifted, so FDK uses half-fan weights. The field of view is "
            f"{2 * far:.0f} pixels across, and the volume {geometry.volume_shape[2]} voxels."
        )
    if overhang.width:
        notes.append(
            f"The object is wider than the field of view in {overhang.continued.any(axis=0).sum()} "
            f"of {geometry.detector_shape[0]} rows. FDK continues them sideways, which is a guess."
        )
    if overhang.width and not orbit.closed and near < far / 2:
        return notes, "A shifted detector needs a full turn."
    unbounded = "The views do not show where the object ends, or the air level is too high."
    return notes, None if overhang.is_bounded else unbounded

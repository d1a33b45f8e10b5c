"""A non-Cartesian scan, from its samples and its trajectory to its operator."""

import math
from pathlib import Path

import numpy as np
import torch

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing, check_size, stem
from unrollkit.io.kspace.delays import correct_delays
from unrollkit.io.kspace.ismrmrd_trajectory import Readouts, read_readouts
from unrollkit.io.kspace.paired import read_paired
from unrollkit.io.kspace.repairs import whiten
from unrollkit.io.kspace.trajectory import dense_radius, in_cycles
from unrollkit.io.layout import stated_layout
from unrollkit.io.scan import Scan
from unrollkit.operators.fourier import to_channels
from unrollkit.operators.mri.coils import gridded_coil_maps
from unrollkit.operators.mri.noncartesian import NonCartesianMRI

#: Coil maps take at least this much of the centre, in cycles per field of view.
_LEAST_RADIUS = 6
#: For each coil and voxel, a map and an image; for each voxel, two kernels and their spectra.
_COIL_BYTES, _VOXEL_BYTES = 24, 400


def read_noncartesian(path: Path, trajectory: Path | np.ndarray | None, target: bool) -> Scan:
    layout, _ = stated_layout(path, "non-Cartesian k-space")
    if trajectory is None:
        read = read_readouts(path, layout.variable)
    else:
        values, points, notes = read_paired(path, trajectory, layout)
        read = Readouts(values, points, {}, math.nan, notes)
    values, dims = read.values, read.points.shape[1]
    _check(path, values, read.points)
    if layout.matrix and len(layout.matrix) != dims:
        raise UnrollkitError(f"{path} has a {dims}D trajectory, so `matrix` needs {dims} sides.")
    matrices = [layout.matrix] if layout.matrix else list(read.spaces)

    def spacing(matrix: tuple[int, ...]) -> tuple[float, float, float] | None:
        steps = np.divide(read.spaces.get(matrix, math.nan), matrix)
        return layout.voxel_size or as_spacing([read.slice_step, *steps][-3:])

    voxel = spacing(matrices[0]) if matrices else None
    points, matrix, notes = in_cycles(path, read.points, matrices, voxel)
    shape = (values.shape[1], *matrix)[-3:]
    check_size(path, shape, len(values) * _COIL_BYTES + _VOXEL_BYTES)
    radius = dense_radius(points, matrix)
    if layout.repairs:
        notes += whiten(read.noise, values)
        points, delays = correct_delays(values, points)
        notes += delays
    kspace = torch.from_numpy(np.ascontiguousarray(values[:, 0] if dims == 3 else values, "c8"))
    try:
        maps = gridded_coil_maps(kspace, points, shape, max(radius, _LEAST_RADIUS))
    except UnrollkitError as error:
        raise UnrollkitError(f"{path}: {error}") from error
    y, physics = to_channels(kspace[None]), NonCartesianMRI(points, maps)
    if radius < math.inf:
        notes += (
            f"It is undersampled beyond {radius:.0f} cycles per field of view, so it has no "
            "ground truth.",
        )
    truth = physics.rss(y) if target and radius == math.inf else None
    voxel, axes = spacing(matrix), (0, 1, 2) if dims == 3 else (2, 0, 1)
    affine = read.placement.affine(axes, shape, voxel) if read.placement else None
    return Scan(y, physics, truth, stem(path), voxel, read.notes + notes, affine=affine)


def _check(path: Path, values: np.ndarray, points: np.ndarray) -> None:
    if points.shape[1] == 3 and values.shape[1] > 1:
        raise UnrollkitError(
            f"{path} holds {values.shape[1]} volumes on a 3D trajectory. Choose one: write its "
            "index in the place of that axis, under `axes` in a layout file."
        )
    energy = np.square(np.abs(values), dtype=float).sum((0, 1))
    if not energy.any():
        raise UnrollkitError(f"{path} holds only zeros.")
    # Even with a strong phase, the inner half of the samples holds most of an object's energy.
    ordered = energy[np.argsort(np.linalg.norm(points, axis=1))]
    if ordered[: len(ordered) // 2].sum() < 0.6 * ordered.sum():
        raise UnrollkitError(
            f"{path} is not strongest where its trajectory is nearest to zero. Check that the "
            "trajectory is this scan's, is centred on zero, and lists the samples in their order."
        )

"""A non-Cartesian scan, from its samples and its trajectory to its operator."""

import math
from pathlib import Path

import h5py
import numpy as np
import torch
from scipy import fft

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import (
    MAX_SIDE,
    as_spacing,
    check_finite,
    check_memory,
    check_size,
    reading,
    stem,
)
from unrollkit.io.kspace import centred
from unrollkit.io.kspace.delays import correct_delays
from unrollkit.io.kspace.header import Header
from unrollkit.io.kspace.ismrmrd import Acquisitions, raw_group
from unrollkit.io.kspace.paired import read_paired
from unrollkit.io.kspace.repairs import whiten
from unrollkit.io.kspace.stored import FRAMES_NOTE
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
    header, placement, noise = Header(None), None, None
    if trajectory is None:
        with reading(path), h5py.File(path, "r") as file:
            raw, _, noise = Acquisitions(path, raw_group(file, layout.variable)).split()
            values, points, notes = _readouts(raw)
        header, placement = raw.header, raw.slices()[1]
    else:
        values, points, notes = read_paired(path, trajectory, layout)
    _check(path, values, points)
    dims, views = points.shape[1], _fields_of_view(header, points.shape[1])
    if layout.matrix and len(layout.matrix) != dims:
        raise UnrollkitError(f"{path} has a {dims}D trajectory, so `matrix` needs {dims} sides.")
    matrices = [layout.matrix] if layout.matrix else list(views)
    slice_step = (placement.slice_step if placement else None) or header.step("encoded", "z")

    def spacing(matrix: tuple[int, ...]) -> tuple[float, float, float] | None:
        steps = np.divide(views.get(matrix, math.nan), matrix)
        return layout.voxel_size or as_spacing([slice_step, *steps][-3:])

    voxel = spacing(matrices[0]) if matrices else None
    points, matrix, unit = in_cycles(path, points, matrices, voxel)
    notes += unit
    shape = (values.shape[1], *matrix)[-3:]
    check_size(path, shape, len(values) * _COIL_BYTES + _VOXEL_BYTES)
    radius = dense_radius(points, matrix)
    if layout.repairs:
        notes += whiten(noise, values)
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
    affine = placement.affine(axes, shape, voxel) if placement else None
    return Scan(y, physics, truth, stem(path), voxel, notes, affine=affine)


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


def _fields_of_view(header: Header, dims: int) -> dict[tuple[int, ...], list[float]]:
    """In mm, by the header's matrices."""
    found = {}
    for space in ("recon", "encoded"):
        matrix, view = (
            [header.number(f"{space}Space {what} {axis}") for axis in "xyz"[:dims]]
            for what in ("matrixSize", "fieldOfView_mm")
        )
        if all(1 < side <= MAX_SIDE for side in matrix):
            found[tuple(map(int, matrix))] = view
    return found


def _readouts(raw: Acquisitions) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """As `read_paired`, for ISMRMRD readouts that carry their own trajectory."""
    path = raw.path
    if (raw.heads["trajectory_dimensions"] < 2).any():
        raise UnrollkitError(
            f"{path} is {raw.header.text('trajectory')[:40]}, but its readouts carry no "
            "trajectory. Save its samples and their trajectory as .npy files, and give both."
        )
    check_memory(path, [path.stat().st_size], 4)
    lines = list(raw.read())
    # Gadgetron keeps density weights, which are never negative, in the place of kz.
    dims = 3 if any((line[1][2:3] < 0).any() for line in lines) else 2
    stacks = {"slices": raw.slices()[0], "frames": raw.frames()}
    if dims == 2:
        stacks["partitions"] = raw.heads["idx"]["kspace_encode_step_2"]
    kind, *others = [name for name, numbers in stacks.items() if np.ptp(numbers)] or ["slices"]
    if others:
        raise UnrollkitError(f"{path} holds both {kind} and {others[0]}. Save one volume.")
    planes = [np.flatnonzero(stacks[kind] == number) for number in np.unique(stacks[kind])]
    values, paths = ([np.hstack([lines[i][part] for i in p]) for p in planes] for part in (0, 1))
    check_finite(path, paths[0][:dims])
    if any(p.shape != paths[0].shape or not np.allclose(p, paths[0], atol=1e-4) for p in paths):
        raise UnrollkitError(
            f"{path}: its slices, partitions or frames have different trajectories, and one must "
            "serve them all. Save each as .npy files, with its trajectory."
        )
    stacked = np.stack(values, axis=1)
    check_finite(path, stacked)
    if kind == "partitions":
        partitions, side = raw.lines(2)
        check_memory(path, (len(stacked), side, stacked.shape[2]), 24)
        kspace = np.zeros((len(stacked), side, stacked.shape[2]), np.complex64)
        kspace[:, np.unique(partitions)] = stacked
        stacked = centred(fft.ifft, kspace, 1)
    return stacked, paths[0][:dims].T.astype(float), (FRAMES_NOTE,) * (kind == "frames")

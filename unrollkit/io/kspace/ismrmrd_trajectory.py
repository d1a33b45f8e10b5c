"""ISMRMRD raw data whose readouts carry their own trajectory."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy import fft

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import MAX_SIDE, check_finite, check_memory, reading, suffix
from unrollkit.io.kspace import centred
from unrollkit.io.kspace.acquisitions import Acquisitions, header_of, raw_group
from unrollkit.io.kspace.hdf5 import HDF5_SUFFIXES
from unrollkit.io.kspace.header import Placement
from unrollkit.io.layout import stated_layout

_ON_A_GRID = ("", "cartesian", "epi")


@dataclass(frozen=True)
class Readouts:
    #: Complex, (coils, slices, samples).
    values: np.ndarray
    points: np.ndarray
    #: The header's fields of view in mm by their matrices, with the axes in the image's order.
    spaces: dict[tuple[int, ...], tuple[float, ...]]
    slice_step: float
    notes: tuple[str, ...]
    placement: Placement | None = None
    noise: np.ndarray | None = None


def has_own_trajectory(path: Path) -> bool:
    if suffix(path) not in HDF5_SUFFIXES or not h5py.is_hdf5(path):
        return False
    with reading(path), h5py.File(path, "r") as file:
        group = raw_group(file, stated_layout(path, None)[0].variable)
        return bool(group) and header_of(group).text("trajectory").lower() not in _ON_A_GRID


def read_readouts(path: Path, variable: str | None) -> Readouts:
    with reading(path), h5py.File(path, "r") as file:
        check_memory(path, [path.stat().st_size], 4)
        scan, _, noise = Acquisitions.of(path, raw_group(file, variable)).split()
        header, lines = scan.header, list(scan.read())
        if (scan.heads["trajectory_dimensions"] < 2).any():
            raise UnrollkitError(
                f"{path} is {header.text('trajectory')[:40]}, but its readouts carry no "
                "trajectory. Save its samples and their trajectory as .npy files, and give both."
            )
        # Gadgetron keeps density weights, which are never negative, in the place of kz.
        dims = 3 if any((line[1][2:3] < 0).any() for line in lines) else 2
        planes, kind, placement = _planes(scan, dims)
        values, paths = (
            [np.concatenate([lines[i][part] for i in plane], axis=1) for plane in planes]
            for part in (0, 1)
        )
    points = paths[0][:dims].T.astype(float)
    check_finite(path, points.T)
    if any(p.shape != paths[0].shape or not np.allclose(p, paths[0], atol=1e-4) for p in paths):
        raise UnrollkitError(
            f"{path}: its slices, partitions or frames have different trajectories, and one must "
            "serve them all. Save each as .npy files, with its trajectory."
        )
    stacked = np.stack(values, axis=1)
    check_finite(path, stacked)
    notes = ("Its frames take the place of slices.",) if kind == "frames" else ()
    if kind == "partitions":
        partitions, side = scan.lines(2)
        check_memory(path, (len(stacked), side, len(points)), 24)
        kspace = np.zeros((len(stacked), side, len(points)), np.complex64)
        kspace[:, np.unique(partitions)] = stacked
        stacked = centred(fft.ifft, kspace, 1)
    axes, spaces = "xyz"[:dims], {}
    for space in ("recon", "encoded"):
        matrix, view = (
            tuple(header.number(f"{space}Space {what} {axis}") for axis in axes)
            for what in ("matrixSize", "fieldOfView_mm")
        )
        if all(1 < side <= MAX_SIDE for side in matrix):
            spaces[tuple(map(int, matrix))] = view
    step = placement.slice_step or header.step("encoded", "z")
    return Readouts(stacked, points, spaces, step, notes, placement, noise)


def _planes(scan: Acquisitions, dims: int) -> tuple[list[np.ndarray], str, Placement]:
    """The readouts of each plane, what the planes are, and where the slices lie."""
    slices, placement = scan.slices()
    stacks = {"slices": slices, "frames": scan.frames()}
    if dims == 2:
        stacks["partitions"] = scan.heads["idx"]["kspace_encode_step_2"]
    stacks = {name: numbers for name, numbers in stacks.items() if np.ptp(numbers)}
    if len(stacks) > 1:
        raise UnrollkitError(f"{scan.path} holds both {' and '.join(stacks)}. Save one volume.")
    kind, numbers = next(iter(stacks.items()), ("slices", slices))
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers)], kind, placement

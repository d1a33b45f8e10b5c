"""Bring a user's volume onto the cubic voxels of a simulated scan."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from skimage.transform import resize
from torch import Tensor

from unrollkit.io.checks import Spacing
from unrollkit.io.volume import VolumeFile
from unrollkit.io.volumes import read_volume_file
from unrollkit.io.volumes.levels import Levels
from unrollkit.operators.box import Box, Shape, as_shape


def resample_file(
    path: Path, shape: Shape, oversampling: int, keep_middle_slices: bool
) -> tuple[Tensor, Box, tuple[str, ...]]:
    """The volume at its true proportions, as large as fits, centred in `shape` × `oversampling`.

    Air and padding become zero. With `keep_middle_slices` only the last two axes must fit, and
    the first is cropped.
    Returns the fine grid, the box of `shape` that the volume fills, and notes on what was assumed.
    """
    volume, file = read_volume_file(path)
    sides = _sides(volume.shape, file.spacing, shape, keep_middle_slices)
    levels = Levels(volume, path, file.air, file.padding)
    fine = resize(levels.above_air(volume), sides * oversampling, order=1, mode="edge")
    kept = np.minimum(sides, shape)
    fine = _centred(kept * oversampling, fine.shape).crop(fine)
    region = _centred(kept, shape)
    padding = [
        (part.start * oversampling, (n - part.stop) * oversampling)
        for part, n in zip(region.slices, shape, strict=True)
    ]
    return torch.from_numpy(np.pad(fine, padding)).float(), region, file.notes + levels.notes


def resampled_affine(
    file: VolumeFile, shape: Shape, oversampling: int, keep_middle_slices: bool
) -> np.ndarray | None:
    """From the voxels of the box that `resample_file` fills to the scanner's RAS space."""
    if file.affine is None:
        return None
    sides = _sides(file.shape, file.spacing, shape, keep_middle_slices)
    scale = file.shape / sides
    cut = (sides - np.minimum(sides, shape)) * oversampling // 2 / oversampling
    return file.affine @ np.c_[np.diag([*scale, 0])[:, :3], [*(cut + 0.5) * scale - 0.5, 1]]


def _sides(
    stored: Sequence[int], spacing: Spacing | None, shape: Shape, keep_middle_slices: bool
) -> np.ndarray:
    extent = np.array(stored) * np.array(spacing or (1, 1, 1))
    voxel = (extent / shape)[1 if keep_middle_slices else 0 :].max()
    return np.maximum(np.round(extent / voxel).astype(int), 1)


def _centred(sides: np.ndarray, shape: tuple[int, ...]) -> Box:
    origin = as_shape(((shape - sides) // 2).tolist(), "origin", least=0)
    return Box(origin, as_shape(sides.tolist(), "shape"))

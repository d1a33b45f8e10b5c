"""Bring a user's volume onto the cubic voxels of a simulated scan."""

import numpy as np
import torch
from skimage.transform import resize
from torch import Tensor

from unrollkit.operators.box import Box, Shape, as_shape

_AIR = -1000.0


def _non_negative(volume: np.ndarray) -> np.ndarray:
    """Air becomes zero. Values far below zero mean Hounsfield units; small ones are noise."""
    hounsfield = np.percentile(volume, 1) < _AIR / 2
    return np.maximum(volume - _AIR if hounsfield else volume, 0)


def resample(
    volume: np.ndarray,
    spacing: tuple[float, float, float] | None,
    shape: Shape,
    oversampling: int,
    keep_middle_slices: bool,
) -> tuple[Tensor, Box]:
    """The volume at its true proportions, as large as fits, centred in `shape` × `oversampling`.

    With `keep_middle_slices` only the last two axes must fit, and the first is cropped.
    Returns the fine grid, and the box of `shape` that the volume fills.
    """
    extent = np.array(volume.shape) * np.array(spacing or (1, 1, 1))
    voxel = (extent / shape)[1 if keep_middle_slices else 0 :].max()
    sides = np.maximum(np.round(extent / voxel).astype(int), 1)
    fine = resize(_non_negative(volume), sides * oversampling, order=1, mode="edge")
    kept = np.minimum(sides, shape)
    fine = _centred(kept * oversampling, fine.shape).crop(fine)
    region = _centred(kept, shape)
    padding = [
        (part.start * oversampling, (n - part.stop) * oversampling)
        for part, n in zip(region.slices, shape, strict=True)
    ]
    return torch.from_numpy(np.pad(fine, padding)).float(), region


def _centred(sides: np.ndarray, shape: tuple[int, ...]) -> Box:
    origin = as_shape(((shape - sides) // 2).tolist(), "origin", least=0)
    return Box(origin, as_shape(sides.tolist(), "shape"))

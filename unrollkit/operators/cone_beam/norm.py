"""A safe norm of a large scan's normal operator, from three small problems.

The finest modes peak in the plane of the orbit, where rays stay in one slice and opposite views
coincide. A band of detector rows around that plane holds them at their true resolution. What the
rest of the cone adds varies slowly, so a coarse copy of the scan tells it:

    L ≈ ‖band‖ × ‖coarse scan‖ / ‖coarse scan's band‖
"""

import itertools
import math

import numpy as np
import torch

from unrollkit.operators.box import Box, as_shape
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.projector import Projector
from unrollkit.operators.cone_beam.ramp import NYQUIST, ramp
from unrollkit.operators.cost import BAND_VOXELS, COARSE_VOXELS
from unrollkit.operators.solvers import operator_norm

#: Covers the estimate's error, and that Lanczos comes from below.
_MARGIN = 1.025
#: The most that the rest of the cone may add, and the power to which that gain is taken. A
#: filtered mode away from the plane is narrow, and the coarse scan sees only part of its gain.
_PLAIN, _FILTERED = (1.15, 1.0), (1.05, 1.5)


def norm_bound(
    scan: ConeBeamGeometry, backend: str, cap: float | None, device: torch.device | str
) -> float:
    """A few percent above ‖AᵀA‖, or ‖AᵀWA‖ with the ramp capped at `cap`.

    Where the band does not hold the top mode, or the scan has no flat orbit, it takes the whole
    operator.
    """

    def norm(geometry: ConeBeamGeometry, coarser: float = 1) -> float:
        projector = Projector(geometry, backend)

        def normal(x: torch.Tensor) -> torch.Tensor:
            y = projector.forward(x)
            return projector.adjoint(y if cap is None else ramp(y, min(NYQUIST, cap * coarser)))

        return operator_norm(normal, (1, *geometry.volume_shape), device)

    factor = (math.prod(scan.volume_shape) / COARSE_VOXELS) ** (1 / 3)
    coarse = _coarsened(scan, factor)
    band, coarse_band = _band(scan), _band(coarse)
    if band and coarse_band:
        whole, part = (norm(each, factor) for each in (coarse, coarse_band))
        most, power = _PLAIN if cap is None else _FILTERED
        if 0 < whole <= most * part:
            return _MARGIN * norm(band) * max(1, whole / part) ** power
    return _MARGIN * norm(scan)


def _coarsened(geometry: ConeBeamGeometry, factor: float) -> ConeBeamGeometry:
    """Voxels and pixels `factor` times as large. Counts stay odd or even, and so alike centred."""

    def fewer(counts: tuple[int, ...]) -> list[int]:
        return [max(2 * round((n / factor - n % 2) / 2) + n % 2, 2 - n % 2) for n in counts]

    vectors = geometry.vectors.copy()
    vectors[:, 6:] *= factor
    shapes = fewer(geometry.detector_shape), fewer(geometry.volume_shape)
    return ConeBeamGeometry(vectors, *shapes, geometry.voxel_size * factor)


def _band(geometry: ConeBeamGeometry) -> ConeBeamGeometry | None:
    """The rows around the orbit's plane, with the slices that they see.

    None unless the sources lie in a plane that runs along the rows and through the volume.
    """
    if geometry.views < 3:
        return None
    shape, (rows, cols) = np.array(geometry.volume_shape), geometry.detector_shape
    sources, _, _, upwards = geometry.index_vectors().swapaxes(0, 1)
    mean = sources.mean(axis=0)
    normal = np.linalg.svd(sources - mean, full_matrices=False).Vh[-1]
    middle = (shape - 1) / 2
    middle += (mean - middle) @ normal * normal
    matrices = geometry.projection_matrices()
    row, _, depth = (matrices @ [*middle, 1]).T
    rise = np.abs(upwards @ normal)
    if (
        np.abs((sources - mean) @ normal).max() > BAND_VOXELS / 4
        or (rise < 0.95 * np.linalg.norm(upwards, axis=1)).any()
        or (depth <= 0).any()
        or ((middle < -0.5) | (middle > shape - 0.5)).any()
    ):
        return None

    height = min(rows, math.ceil(BAND_VOXELS / (rise * depth).mean()))
    first = np.clip(np.round(row / depth - (height - 1) / 2), 0, rows - height)
    vectors = geometry.vectors.copy()
    vectors[:, 3:6] += (first + (height - rows) / 2)[:, None] * vectors[:, 9:]
    band = ConeBeamGeometry(vectors, (height, cols), geometry.volume_shape, geometry.voxel_size)
    return band.window(_slab(band, int(np.abs(normal).argmax())))[0]


def _slab(geometry: ConeBeamGeometry, axis: int) -> Box:
    """The slices across `axis` that any ray touches."""
    shape, matrices = list(geometry.volume_shape), geometry.projection_matrices()
    # The outer rows' rays lie in planes, which are highest and lowest on the volume's edges.
    outer = (0, geometry.detector_shape[0] - 1)
    planes = np.concatenate([matrices[:, 0] - row * matrices[:, 2] for row in outer])
    ends = [(0,) if index == axis else (-1, n) for index, n in enumerate(shape)]
    heights = -(planes @ np.array([*itertools.product(*ends, [1])]).T) / planes[:, [axis]]
    low, high = np.clip([np.floor(heights.min()), np.ceil(heights.max())], 0, shape[axis] - 1)
    origin = [0, 0, 0]
    origin[axis], shape[axis] = int(low), int(high - low) + 1
    return Box(as_shape(origin, "origin", least=0), as_shape(shape, "shape"))

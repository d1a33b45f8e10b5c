"""How well a volume predicts views that it never saw, on a slab that stands for the whole scan."""

import math
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cone_beam.subsets import halved

#: A slab has a third of the slices, within these bounds, and at least this many rows must see it.
_THINNEST, _THICKEST, _LEAST_ROWS = 16, 24, 6
#: A coarser grid has at most the second number of voxels. A volume below the first needs none.
_SMALL, _LARGE = 96**3, 160**3


class HeldOutViews:
    """A scan, or a slab of it, in two parts: `y` and `ct` to reconstruct from, and an eighth."""

    def __init__(self, y: Tensor, ct: ConeBeam) -> None:
        part, whole = _slab(y, ct) or (y, ct)
        # The outer rows cross slices that few views see.
        rim = part.shape[2] // 6 * (whole is not ct)
        self._rows = slice(rim, part.shape[2] - rim)
        views = ct.geometry.views
        count = max(views // 8, 1 + (views > 7))
        # Alternately in the two halves of the orbit, so that no two face each other.
        places = (np.arange(count) + 0.5) / (2 * count) + np.arange(count) % 2 / 2
        left = np.isin(np.arange(views), (places * views).astype(int))
        (self.y, self.ct), (self._y, self._ct) = (
            (part[:, :, :, views], ConeBeam(whole.geometry.select(views), ct.backend))
            for views in map(np.flatnonzero, (~left, left))
        )

    def errors(self, x: Tensor) -> tuple[float, float, float]:
        """‖A x − y‖ / ‖y‖, the same with A x sharpened, and the size of that change.

        All are under the ramp filter, which counts each frequency about as the image does.
        """
        views = self._ct.A(x)
        change = _sharpening(views, self._ct)
        signal, *powers = (
            float((each * self._ct.ramp(each))[:, :, self._rows].sum(dtype=torch.float64))
            for each in (self._y, views - self._y, views + change - self._y, change)
        )
        plain, sharp, size = (math.sqrt(p / (signal or 1)) if p >= 0 else math.inf for p in powers)
        return plain, sharp, size


def _sharpening(views: Tensor, ct: ConeBeam) -> Tensor:
    """What undoes the projector's blur, with which an oversharp volume beats the true one.

    A voxel's width and the interpolation blur with a variance of a quarter of a voxel squared. A
    measured view has only its pixel's twelfth.
    """
    geometry, change = ct.geometry, torch.zeros_like(views)
    depth = geometry.projection_matrices()[0, 2] @ [*(np.array(ct.volume_shape) - 1) / 2, 1]
    for dim, step in zip((4, 2), geometry.index_vectors()[0, 2:], strict=True):
        voxel = 1 / abs(depth * np.linalg.norm(step))  # In pixels.
        lag = max(1, round(voxel))
        if (n := views.shape[dim] - 2 * lag) > 0:
            before, here, after = (views.narrow(dim, at, n) for at in (0, lag, 2 * lag))
            amount = (voxel**2 / 4 - 1 / 12) / (2 * lag**2)
            change.narrow(dim, lag, n).sub_(before + after - 2 * here, alpha=amount)
    return change


def _slab(y: Tensor, ct: ConeBeam) -> tuple[Tensor, ConeBeam] | None:
    """The slices around the orbit's plane, and the rows that see no others.

    None if there are no such rows, as in a helix, or if they show little of the object.
    """
    geometry, (nz, ny, nx) = ct.geometry, ct.volume_shape
    depth = min(max(nz // 3, _THINNEST), _THICKEST)
    first = round(geometry.index_vectors()[:, 0, 0].mean() - (depth - 1) / 2)
    if nz < 2.5 * depth or not 0 < first < nz - depth:
        return None
    beside = (geometry.shadow(Box((z, 0, 0), (1, ny, nx))) for z in (first - 1, first + depth))
    (_, low), (high, _) = sorted((low[:, 0].min(), high[:, 0].max()) for low, high in beside)
    if min(high, y.shape[2]) - max(low, 0) < _LEAST_ROWS:
        return None
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5]] -= (first + (depth - nz) / 2) * geometry.voxel_size
    thin = ConeBeam(replace(geometry, vectors=vectors, volume_shape=(depth, ny, nx)), ct.backend)
    part, thin = with_rows(y, thin, low, high)
    return (part, thin) if part.norm() ** 2 / part.numel() > y.norm() ** 2 / y.numel() / 2 else None


def coarser(y: Tensor, ct: ConeBeam, noise: float) -> tuple[Tensor, ConeBeam, int] | None:
    """A large scan that no slab stands for, on a coarser grid, and by what factor.

    Binning makes a scan easier, so noise is added until a voxel has as much as it had before.
    """
    if math.prod(ct.volume_shape) < _SMALL or _slab(y, ct):
        return None
    factor = 1
    while factor == 1 or math.prod(ct.volume_shape) > _LARGE:
        if min(ct.volume_shape[0], y.shape[2]) < 2 * _THINNEST:
            return None
        ct, factor = halved(ct), 2 * factor
        y = F.adaptive_avg_pool3d(y, ct.geometry.projection_shape)
    draw = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y.device)
    return y + noise * math.sqrt(factor**2 - factor**-2) * draw, ct, factor


def with_rows(y: Tensor, ct: ConeBeam, low: float, high: float) -> tuple[Tensor, ConeBeam]:
    """The scan by the detector's rows from `low` to `high`."""
    first, last = math.ceil(max(low, 0)), math.floor(min(high, y.shape[2] - 1))
    vectors, shape = ct.geometry.vectors.copy(), (last + 1 - first, y.shape[4])
    vectors[:, 3:6] += (first + last + 1 - y.shape[2]) / 2 * vectors[:, 9:]
    geometry = replace(ct.geometry, vectors=vectors, detector_shape=shape)
    return y[:, :, first : last + 1], ConeBeam(geometry, ct.backend)

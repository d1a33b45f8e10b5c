"""Scores without ground truth: how well a reconstruction predicts measurements it never saw."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.masks import centred_grid
from unrollkit.operators.mri.noncartesian import NonCartesianMRI

#: One in this many views, lines, samples or spokes is left out.
_EVERY = 8
_Scan = tuple[Tensor, LinearPhysics]


@dataclass(frozen=True)
class Split:
    """A scan's measurements in two parts: `y` and `physics` to reconstruct from, and the rest."""

    y: Tensor
    physics: LinearPhysics
    left_y: Tensor
    left_physics: LinearPhysics

    def error(self, x: Tensor) -> float:
        """‖A x − y‖ / ‖y‖ on the rest.

        Both norms are weighted by the ramp filter or the density weights, where there are any, so
        that each frequency counts about as it does in the image.
        """
        weigh = getattr(self.left_physics, "ramp", lambda y: y)

        def dot(a: Tensor, b: Tensor) -> float:
            return float((a.conj() * weigh(b)).real.sum(dtype=torch.float64))

        predicted = self.left_physics.A(x)
        residual = predicted - self.left_y
        if isinstance(self.physics, ConeBeam):
            # The projector blurs, so an oversharp volume would predict better than the true one.
            # Each result may therefore sharpen its views by the amount that fits best.
            curvature = _laplacian(predicted)
            residual -= curvature * dot(curvature, residual) / (dot(curvature, curvature) or 1)
        error = dot(residual, residual) / (dot(self.left_y, self.left_y) or 1)
        return math.sqrt(error) if error >= 0 else math.inf


def _laplacian(views: Tensor) -> Tensor:
    padded = F.pad(views, (1, 1, 0, 0, 1, 1), "replicate")
    return padded[..., 1:-1].diff(2, dim=2) + padded[:, :, 1:-1].diff(2, dim=4)


def split(y: Tensor, physics: LinearPhysics) -> Split | None:
    """None if the scan has too few measurements to spare any."""
    # By the exact type, since a subclass may have another A.
    parts = _SPLITS.get(type(physics), _by_mask)(y, physics)
    return Split(*parts[0], *parts[1]) if parts else None


def _some(count: int) -> np.ndarray:
    """True for evenly spread items: at least one, unless there are fewer than four."""
    left, chosen = max(1, count // _EVERY), np.zeros(count, bool)
    chosen[((np.arange(left) + 0.5) * count / left).astype(int)[: left * (count > 3)]] = True
    return chosen


def _by_views(y: Tensor, ct: ConeBeam) -> list[_Scan]:
    left = _some(ct.geometry.views)
    parts = (np.flatnonzero(views) for views in (~left, left) if left.any())
    return [(y[:, :, :, views], ConeBeam(ct.geometry.select(views), ct.backend)) for views in parts]


def _by_samples(y: Tensor, mri: CartesianMRI) -> list[_Scan]:
    """Whole lines if the scan has lines. The centre, which the maps were made from, stays."""
    mask = mri.mask.numpy()
    offsets, lines = centred_grid(mask.shape), [mask.any(axis, keepdims=True) for axis in (1, 0)]
    units, distance, gaps = np.arange(mask.size).reshape(mask.shape), np.hypot(*offsets), ~mask
    if (mask == lines[0] & lines[1]).all():
        axis = int(np.argmin([each.mean() for each in lines]))
        units, distance = offsets[axis], abs(offsets[axis])
        gaps = np.broadcast_to(~lines[axis], mask.shape)
    outer = distance >= distance[gaps].min(initial=max(2, min(mask.shape) // 8))
    candidates, first = np.unique(units[mask & outer], return_index=True)
    by_distance = candidates[distance[mask & outer][first].argsort(kind="stable")]
    left = mask & np.isin(units, by_distance[_some(len(candidates))])
    parts = (mask & ~left, left) if left.any() else ()
    return [(y * torch.from_numpy(m).to(y.device), CartesianMRI(m, mri.coil_maps)) for m in parts]


def _by_spokes(y: Tensor, mri: NonCartesianMRI) -> list[_Scan]:
    """Runs of samples as long as a spoke, since a lone sample follows from its neighbours."""
    points, run = mri.trajectory, 2 * max(mri.volume_shape)
    left = torch.from_numpy(_some(math.ceil(len(points) / run)).repeat(run)[: len(points)])
    left &= points.norm(dim=1) > min(mri.volume_shape[-2:]) / 16
    parts = (~left, left) if left.any() else ()
    return [(y[..., part], NonCartesianMRI(points[part], mri.coil_maps)) for part in parts]


def _by_mask(y: Tensor, physics: LinearPhysics) -> list[_Scan]:
    """Any other operator loses random measurements."""
    left = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 1 / _EVERY

    def masked(mask: Tensor) -> _Scan:
        return y * mask, LinearPhysics(
            A=lambda x, **_: physics.A(x) * mask,
            A_adjoint=lambda v, **_: physics.A_adjoint(v * mask),
        )

    return [masked(mask.to(y.device)) for mask in (~left, left)]


_SPLITS: dict[type, Callable[..., list[_Scan]]] = {
    ConeBeam: _by_views,
    CartesianMRI: _by_samples,
    NonCartesianMRI: _by_spokes,
}

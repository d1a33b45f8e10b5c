"""A measured scan's ground truth: least squares or FDK, whichever predicts unseen views better."""

import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.field import enclosing
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam

_HELD_OUT_EVERY = 9
_SUBSET_VIEWS, _MOST_SUBSETS = 12, 10
_MOST_PASSES = 8
#: The iterations end once a pass over the views leaves this share of the held-out error.
_STALLED = 0.95
#: The weight of ½‖∇x‖², as a share of ‖AᵀA‖. It damps only the finest detail, where least squares
#: would amplify noise and aliasing.
_DAMPING = 2e-3


@torch.no_grad()
def ground_truth(geometry: ConeBeamGeometry, y: Tensor, method: str = "auto") -> Tensor:
    """(1, 1, nz, ny, nx) from all views of line integrals (1, 1, rows, views, cols)."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The views cover")  # The arc is known to be long enough.
        x = _iterative(geometry, y) if method == "auto" else None
        return ConeBeam(geometry).fdk(y) if x is None else x


def _iterative(geometry: ConeBeamGeometry, y: Tensor) -> Tensor | None:
    """Least squares, stopped where it predicts held-out views best. None if FDK does better."""
    grown, box = enclosing(geometry, y) or (geometry, Box((0, 0, 0), geometry.volume_shape))
    wider = grown is not geometry and enclosing(grown, y)
    if wider and max(np.divide(wider[0].volume_shape, grown.volume_shape)[1:]) > 1.25:
        return None  # A small region of a large object, which would pile up in the outer voxels.
    # Rows that miss the scan's own volume also cross what the larger one does not hold.
    low, high = geometry.shadow(Box((0, 0, 0), geometry.volume_shape))
    row = np.arange(geometry.detector_shape[0])[:, None]
    rows = torch.from_numpy((row >= low[:, 0] - 1) & (row <= high[:, 0] + 1))[..., None]
    rows = rows.to(y.device)
    views = np.arange(geometry.views)
    held = views[1::_HELD_OUT_EVERY]
    kept, unseen = np.setdiff1d(views, held), ConeBeam(grown.select(held))

    def error(x: Tensor) -> float:
        return float(((unseen.A(x) - y[..., held, :]) * rows[..., held, :]).norm())

    errors: list[float] = []
    for x in islice(_estimates(grown, y, rows, kept), 1 + _MOST_PASSES):
        errors.append(error(x))
        if len(errors) > 2 and errors[-1] >= _STALLED * errors[-2]:
            break
    if not (best := int(np.argmin(errors))):
        return None
    return box.crop(next(islice(_estimates(grown, y, rows, views), best, None))).contiguous()


def _estimates(
    geometry: ConeBeamGeometry, y: Tensor, rows: Tensor, views: np.ndarray
) -> Iterator[Tensor]:
    """FDK of `views`, then x ≥ 0 after each pass over them by ordered subsets with momentum."""
    x = ConeBeam(geometry.select(views)).fdk(y[..., views, :])
    yield x
    count = int(np.clip(len(views) // _SUBSET_VIEWS, 1, _MOST_SUBSETS))
    order = np.argsort(np.arange(count) * 0.618 % 1)  # Successive subsets lie far apart.
    subsets = [(views[i::count], ConeBeam(geometry.select(views[i::count]))) for i in order]
    # AᵀA 1 bounds the curvature at each voxel, and its maximum does so for every subset.
    curvature = torch.zeros_like(x)
    for chosen, ct in subsets:
        curvature = curvature.maximum(ct.A_adjoint(ct.A(torch.ones_like(x)) * rows[..., chosen, :]))
    x = ahead = x.clamp(min=0)
    damping = _DAMPING * float(curvature.max())
    step, t = 1 / (curvature + 12 * damping), 1.0  # ‖∇‖² ≤ 12.
    while True:
        for chosen, ct in subsets:
            gradient = ct.A_adjoint((ct.A(ahead) - y[..., chosen, :]) * rows[..., chosen, :])
            for dim in (2, 3, 4):
                slope = ahead.diff(dim=dim)
                gradient.narrow(dim, 1, slope.shape[dim]).add_(slope, alpha=damping)
                gradient.narrow(dim, 0, slope.shape[dim]).sub_(slope, alpha=damping)
            following = (ahead - step * gradient).clamp_(min=0)
            t_next = (1 + (1 + 4 * t * t) ** 0.5) / 2
            x, ahead, t = following, torch.lerp(x, following, 1 + (t - 1) / t_next), t_next
        yield x

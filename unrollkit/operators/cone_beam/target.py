"""A measured scan's ground truth, from all its views, if that can judge results from a few."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import cycle

import numpy as np
import torch
from torch import Tensor

from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.field import enclosing
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.held_out import HeldOutViews, with_rows
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.operators.solvers import fista

_Solver = Callable[[Tensor, ConeBeam], Tensor]
#: TV's strength for a target, which it leaves sharp, and for the target's rivals. Its sweeps.
_STRENGTH, _RIVALS, _SWEEPS = 0.4, (0.25, 0.6, 1.5), 12
#: For least squares: the views in a subset, the most subsets, and the sweeps through them.
_SUBSET_VIEWS, _MOST_SUBSETS, _FEW_SWEEPS = 12, 10, 3
#: The weight of ½‖∇x‖², as a share of ‖AᵀA‖. It damps only the finest detail, where least squares
#: would amplify noise and aliasing.
_DAMPING = 2e-3
#: The target's error must be below this share of TV's, as a network may do a little better than TV.
_LEAD = 0.97


@torch.no_grad()
def ground_truth(geometry: ConeBeamGeometry, y: Tensor, method: str = "auto") -> Tensor | str:
    """(1, 1, nz, ny, nx) from line integrals (1, 1, rows, views, cols), or why there is none."""
    whole = Box((0, 0, 0), geometry.volume_shape)
    if method == "fdk":
        return _fdk(y, ConeBeam(geometry))
    grown, box = enclosing(geometry, y) or (geometry, whole)
    wider = grown is not geometry and enclosing(grown, y)
    if wider and max(np.divide(wider[0].volume_shape, grown.volume_shape)[1:]) > 1.25:
        return "The volume is a small region of a wider object, so it cannot predict the views."
    # Rows that miss the scan's own volume also cross what the larger one does not hold.
    low, high = geometry.shadow(whole)
    seen, ct = with_rows(y, ConeBeam(grown), low[:, 0].min() - 1, high[:, 0].max() + 1)
    parts = HeldOutViews(seen, ct)

    def error(solve: _Solver, count: int = parts.ct.geometry.views) -> float:
        views = np.arange(count) * parts.ct.geometry.views // count
        some = ConeBeam(parts.ct.geometry.select(views))
        return parts.errors(solve(parts.y[:, :, :, views], some))[0]

    rivals: list[_Solver] = [_fdk, *(partial(_tv, strength=each) for each in _RIVALS)]
    sparse = min(1, *(error(solve, max(2, geometry.views // 10)) for solve in rivals))
    errors: dict[_Solver, float] = {solve: error(solve) for solve in (_fdk, _least_squares, _tv)}
    # A linear target favours no prior, so it stays unless it is too blurred to judge.
    best: _Solver = min(_fdk, _least_squares, key=errors.__getitem__)
    if not errors[best] < _LEAD * sparse:
        best = min(errors, key=errors.__getitem__)
    if not errors[best] < _LEAD * sparse:
        return (
            f"A reconstruction from all views predicts held-out ones with an error of "
            f"{errors[best]:.1%}, and one from a tenth of them with {sparse:.1%}. So it could not "
            "judge results from few views: the views are too noisy, or disagree."
        )
    return _fdk(y, ConeBeam(geometry)) if best is _fdk else box.crop(best(seen, ct)).contiguous()


def _fdk(y: Tensor, ct: ConeBeam) -> Tensor:
    return ct.fdk(y, any_arc=True)  # Only the whole scan's arc is known to be long enough.


def _tv(y: Tensor, ct: ConeBeam, strength: float = _STRENGTH) -> Tensor:
    return OrderedSubsets(ct, y.device).total_variation(y, _SWEEPS, strength=strength)


def _least_squares(y: Tensor, ct: ConeBeam) -> Tensor:
    """With x ≥ 0, from FDK, by ordered subsets with momentum."""
    count = int(np.clip(ct.geometry.views // _SUBSET_VIEWS, 1, _MOST_SUBSETS))
    order = np.argsort(np.arange(count) * 0.618 % 1)  # Successive subsets lie far apart.
    views = [slice(first, None, count) for first in order]
    subsets = [(y[..., some, :], ConeBeam(ct.geometry.select(some))) for some in views]
    start = _fdk(y, ct).clamp_(min=0)
    # AᵀA 1 bounds the curvature at each voxel, and its maximum does so for every subset.
    ones = torch.ones_like(start)
    curvature = reduce(torch.maximum, (part.A_adjoint_A(ones) for _, part in subsets))
    damping, turns = _DAMPING * float(curvature.max()), cycle(subsets)

    def step(x: Tensor) -> Tensor:
        measured, part = next(turns)
        gradient = part.A_adjoint(part.A(x) - measured)
        for dim in (2, 3, 4):
            slope = x.diff(dim=dim)
            gradient.narrow(dim, 1, slope.shape[dim]).add_(slope, alpha=damping)
            gradient.narrow(dim, 0, slope.shape[dim]).sub_(slope, alpha=damping)
        return (x - gradient / (curvature + 12 * damping)).clamp_(min=0)  # ‖∇‖² ≤ 12.

    return fista(step, start, count * _FEW_SWEEPS)

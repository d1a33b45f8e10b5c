"""Total variation for CT in about ten passes over the views, by ordered subsets.

This is Chambolle, Ehrhardt, Richtárik and Schönlieb's stochastic primal-dual method, with the
subsets taken in turn. The ramp filter preconditions the dual step and leaves the solution as it
is: the minimiser of ½‖A x − y‖² + λ TV(x) with x ≥ 0. A wide volume starts from the solution on a
grid half as fine, where a pass costs an eighth and carries TV twice as far.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import scale_of
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.solvers import largest_eigenvalue
from unrollkit.operators.tv_prox import TvProx

_MOST_SUBSETS, _LEAST_VIEWS = 8, 3
#: The step on a subset's own residual, in units of 1/L.
_STEP = 1.0
#: The dual step, as a multiple of the one that is proven to converge. It is halved after each
#: pass that makes no progress, down to that one.
_BOLDNESS = 3.5
#: TV's step relative to the image's scale: at first, and at least.
_TV_STEP, _LEAST_TV_STEP = 0.017, 0.003
#: That step's decay per pass, and the inner iterations for it. Stored models depend on a start's.
_AT_A_WEIGHT, _AS_A_START = (0.92, 4), (0.88, 2)
#: A weight that is relative to the noise is set after this many passes at a typical one.
_PASSES_FOR_NOISE, _TYPICAL_WEIGHT = 5, 2.5e-4
#: Wider slices start on a coarser grid, given this many of them and of the detector's rows.
_WIDE, _DEEP = 180, 16
#: There the residual is mostly detail that the grid cannot hold, which must not count as noise.
_COARSE_STRENGTH = 0.25


@dataclass
class _State:
    x: Tensor
    #: Tends to A x − y.
    dual: Tensor
    scale: float
    #: λ.
    weight: float


class OrderedSubsets:
    """The interleaved subsets of a scan's views, with what their steps need."""

    def __init__(self, ct: ConeBeam, device: torch.device | str) -> None:
        count = max(1, min(_MOST_SUBSETS, ct.geometry.views // _LEAST_VIEWS))
        if type(ct) is not ConeBeam:  # A subclass may have another A, which cannot be split.
            count = 1
        # Steps of the golden ratio keep successive subsets far apart.
        order = (np.arange(count) * 0.618 % 1).argsort().argsort().tolist()
        self.views = [slice(first, None, count) for first in order]
        parts = [ConeBeam(ct.geometry.select(views), ct.backend) for views in self.views]
        self.ct, self.parts, self.device = ct, parts if count > 1 else [ct], device
        is_wide = type(ct) is ConeBeam and min(ct.volume_shape[1:]) > _WIDE
        is_deep = min(ct.volume_shape[0], ct.geometry.detector_shape[0]) >= _DEEP
        self.coarse: OrderedSubsets | None = (
            OrderedSubsets(halved(ct), device) if is_wide and is_deep else None
        )
        self.ramp = self.parts[0]._with_capped_ramp(1.0)._ramp_of_unit_gain
        #: The norm of a subset's AᵀWA, and the noise in Aᵀy for each unit of white noise in y.
        self.norm, self.noise_gain = self._gains()

    def _gains(self) -> tuple[float, float]:
        if self.coarse is not None:  # Both follow the voxel's size, to within about 5%.
            return self.coarse.norm / 2, self.coarse.noise_gain / 2
        first, generator = self.parts[0], torch.Generator().manual_seed(0)
        probe = torch.rand((1, 1, *self.ct.volume_shape), generator=generator).to(self.device)
        norm = 1.05 * largest_eigenvalue(
            lambda x: first.A_adjoint(self.ramp(first.A(x))), probe, most=6
        )
        if not norm > 0:
            raise UnrollkitError("The operator measures nothing of the volume: check its geometry.")
        noise = torch.randn((1, 1, *first.geometry.projection_shape), generator=generator)
        power = first.A_adjoint(noise.to(self.device)).square_().mean()
        return norm, math.sqrt(len(self.parts) * power)

    @cached_property
    def plain_norm(self) -> float:
        """‖AᵀA‖. Its top mode is smooth, and each view adds about as much to it."""
        first = self.parts[0]
        share = first.geometry.views / sum(part.geometry.views for part in self.parts)
        ones = torch.ones((1, 1, *first.volume_shape), device=self.device)
        return largest_eigenvalue(first.A_adjoint_A, ones, most=3) / share

    @torch.no_grad()
    def total_variation(
        self,
        y: Tensor,
        passes: int,
        weight: float | None = None,
        strength: float = 1.0,
        tick: Callable[[], None] = lambda: None,
    ) -> Tensor:
        """λ is `weight` × the image's scale × ‖AᵀA‖, or else `strength` × the noise in Aᵀy."""
        return self._solve(y, passes, weight and weight * self.plain_norm, strength, tick).x

    def steps(self, y: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """A gradient step on each subset's own residual."""

        def step(part: ConeBeam, views: slice, x: Tensor) -> Tensor:
            update = part.A_adjoint(self.ramp(part.A(x) - y[:, :, :, views]))
            return x.sub(update, alpha=_STEP / self.norm)

        return [partial(step, *each) for each in zip(self.parts, self.views, strict=True)]

    def scale(self, y: Tensor) -> float:
        """The image's scale, as `total_variation` finds it."""
        if self.coarse is None:
            return self._from_nothing(y, None).scale
        return self.coarse.scale(F.adaptive_avg_pool3d(y, self.coarse.ct.geometry.projection_shape))

    def _solve(
        self,
        y: Tensor,
        passes: int,
        weight: float | None,
        strength: float,
        tick: Callable[[], None],
    ) -> _State:
        """Here λ is `weight` × the image's scale."""
        decay, inner = _AT_A_WEIGHT if weight else _AS_A_START
        if self.coarse is None:
            state, first, noise_at = self._from_nothing(y, weight), 1, _PASSES_FOR_NOISE
            back_projected, tv_step, since = torch.zeros_like(state.x), _TV_STEP, 0
            tick()
        else:
            # A network follows a start, which therefore need not converge as far.
            first, coarse = (
                (passes // 4, 2 * passes) if weight else (5 * passes // 12, 4 * passes // 3)
            )
            state = self._from_coarse(y, coarse, weight, strength, _spread(tick, first, coarse))
            back_projected = self.ct.A_adjoint(state.dual)
            # Longer steps of TV would blur what is known, and shorter ones leave edges soft.
            tv_step, since, noise_at = _TV_STEP / 2, first, first + 1
        boldness, before, count = _BOLDNESS, math.inf, len(self.parts)
        prox = TvProx(state.x, 1.0, True, inner)
        # Few subsets give few steps of TV, so their pass is made several times.
        steps = [*zip(self.parts, self.views, strict=True)] * max(1, 6 // count)
        for index in range(first, passes):
            prox.reweight(state.scale * max(tv_step * decay ** (index - since), _LEAST_TV_STEP))
            primal, sums = prox.weight / state.weight, y.new_zeros(2, dtype=torch.float64)
            dual_step = boldness / (primal * count * self.norm + boldness)
            for part, views in steps:
                residual, dual = part.A(state.x) - y[:, :, :, views], state.dual[:, :, :, views]
                sums[0].add_(residual.square().mean().double() / len(steps))
                update = self.ramp(residual.sub_(dual))
                sums[1].add_((update * residual).sum())
                dual.add_(update, alpha=dual_step)
                update = part.A_adjoint(update)
                back_projected.add_(update, alpha=dual_step)
                state.x.sub_(update, alpha=primal * dual_step * count * _STEP / boldness)
                del update
                state.x = prox(state.x.sub_(back_projected, alpha=primal))
            squares, change = sums.tolist()  # Once a pass, as reading waits for a GPU.
            boldness, before = max(1.0, boldness / 2) if change > before else boldness, change
            if weight is None and index == noise_at and squares:
                last, state.weight = state.weight, strength * self.noise_gain * math.sqrt(squares)
                for each in (state.dual, back_projected):
                    each *= min(1, state.weight / last)  # Less weight leaves a smaller residual.
                before = math.inf
            tick()
        return state

    def _from_nothing(self, y: Tensor, weight: float | None) -> _State:
        """A first pass without TV, which tells the image's scale."""
        x = y.new_zeros((1, 1, *self.ct.volume_shape))
        for descend in self.steps(y):
            x = descend(x).clamp_(min=0)
        scale, typical = scale_of(x), _TYPICAL_WEIGHT * len(self.parts) * self.norm
        return _State(x, torch.zeros_like(y), scale, scale * (weight or typical))

    def _from_coarse(
        self,
        y: Tensor,
        passes: int,
        weight: float | None,
        strength: float,
        tick: Callable[[], None],
    ) -> _State:
        """The coarse grid's solution, on this grid.

        Both terms of the objective are four times as large on the fine grid, so λ carries over.
        """
        assert self.coarse is not None
        binned = F.adaptive_avg_pool3d(y, self.coarse.ct.geometry.projection_shape)
        state = self.coarse._solve(binned, passes, weight, strength * _COARSE_STRENGTH, tick)
        state.x, state.dual = (
            _refined(state.x, self.ct.volume_shape),
            _refined(state.dual, y.shape[2:]),
        )
        return state


def _spread(tick: Callable[[], None], ticks: int, calls: int) -> Callable[[], None]:
    """A function that makes `ticks` ticks in the course of `calls` calls."""
    done = itertools.count(1)
    return lambda: tick() if next(done) * ticks % calls < ticks else None


def _refined(array: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Along an odd side, the outer samples of the two grids have the same centres."""
    for axis, side in enumerate(shape):
        size = (*shape[:axis], side, *array.shape[3 + axis :])
        array = F.interpolate(array, size, mode="trilinear", align_corners=side % 2 == 1)
    return array


def halved(ct: ConeBeam) -> ConeBeam:
    """The same scan with half as many pixels and voxels along each side, rounded up."""
    fine, vectors = ct.geometry, ct.geometry.vectors.copy()
    detector, shape = (
        [(n + 1) // 2 for n in sides] for sides in (fine.detector_shape, fine.volume_shape)
    )
    vectors[:, 6:] *= 2
    return ConeBeam(ConeBeamGeometry(vectors, detector, shape, 2 * fine.voxel_size), ct.backend)

"""Total variation for CT in about ten passes over the views, by ordered subsets.

This is Chambolle, Ehrhardt, Richtárik and Schönlieb's stochastic primal-dual method, with the
subsets taken in turn. The ramp filter preconditions the dual step and leaves the solution as it
is: the minimiser of ½‖A x − y‖² + λ TV(x) with x ≥ 0.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.models.starts import scale_of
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
        self.parts, self.device = parts if count > 1 else [ct], device
        first = self.parts[0]._with_capped_ramp(1.0)
        self.ramp = first._ramp_of_unit_gain
        generator = torch.Generator().manual_seed(0)
        probe = torch.rand((1, 1, *ct.volume_shape), generator=generator).to(device)
        self.norm = 1.05 * largest_eigenvalue(
            lambda x: first.A_adjoint(self.ramp(first.A(x))), probe, most=6
        )
        if not self.norm > 0:
            raise UnrollkitError("The operator measures nothing of the volume: check its geometry.")
        noise = torch.randn((1, 1, *first.geometry.projection_shape), generator=generator)
        #: The noise in Aᵀy for each unit of white noise in y.
        self.noise_gain = math.sqrt(count * first.A_adjoint(noise.to(device)).square_().mean())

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
        subsets = [
            (part, y[:, :, :, views]) for part, views in zip(self.parts, self.views, strict=True)
        ]
        count, x = len(subsets), y.new_zeros((1, 1, *self.parts[0].volume_shape))
        for part, measured in subsets:  # A first pass without TV tells the image's scale.
            update = part.A_adjoint(self.ramp(part.A(x) - measured))
            x.sub_(update, alpha=_STEP / self.norm).clamp_(min=0)
        tick()
        scale, boldness, before = scale_of(x), _BOLDNESS, math.inf
        found = scale * (
            weight * self.plain_norm if weight else _TYPICAL_WEIGHT * count * self.norm
        )
        decay, inner = _AT_A_WEIGHT if weight else _AS_A_START
        prox, back_projected = TvProx(x, 1.0, True, inner), torch.zeros_like(x)
        duals = [torch.zeros_like(measured) for _, measured in subsets]
        # Few subsets give few steps of TV, so their pass is made several times.
        steps = [*zip(subsets, duals, strict=True)] * max(1, 6 // count)
        for index in range(1, passes):
            prox.reweight(scale * max(_TV_STEP * decay**index, _LEAST_TV_STEP))
            primal, squares, change = prox.weight / found, 0.0, 0.0
            dual_step = boldness / (primal * count * self.norm + boldness)
            for (part, measured), dual in steps:
                residual = part.A(x) - measured
                squares += float(residual.square().mean()) / len(steps)
                update = self.ramp(residual.sub_(dual))
                change += float((update * residual).sum())
                dual.add_(update, alpha=dual_step)
                update = part.A_adjoint(update)
                back_projected.add_(update, alpha=dual_step)
                x.sub_(update, alpha=primal * dual_step * count * _STEP / boldness)
                x = prox(x.sub_(back_projected, alpha=primal))
            boldness, before = max(1.0, boldness / 2) if change > before else boldness, change
            if weight is None and index == _PASSES_FOR_NOISE and squares:
                last, found = found, strength * self.noise_gain * math.sqrt(squares)
                for each in (*duals, back_projected):
                    each *= min(1, found / last)  # A smaller weight leaves a smaller residual.
                before = math.inf
            tick()
        return x

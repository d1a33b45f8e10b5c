"""Total variation on one scan: the baseline, the TV start and the refit all go through `Tv`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.core.data_term import DataTerm
from unrollkit.operators.arrays import scale_of
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.solvers import fista
from unrollkit.operators.tv_prox import TvProx
from unrollkit.progress import OnProgress, ticker
from unrollkit.settings.parts import modality_of

#: The iterations for a result and for a rough one: by ordered subsets, and by FISTA.
_PASSES, _ITERATIONS = (15, 9), (150, 30)
#: In Cartesian MRI, FISTA stops early once an iteration changes the image by this share.
_SETTLED = 4e-4
#: For each modality, a weight that suits most scans, and the iterations of FISTA's start.
_TYPICAL = {"cbct": (3e-4, 30), "mri": (1.5e-3, 20), "radial": (1e-3, 20)}
#: The estimate that shows the noise: iterations of least squares, then of TV at a high weight.
_ROUGH, _SMOOTHED, _HIGH_WEIGHT = 5, 10, 3e-3


def least_squares(term: DataTerm, y: Tensor, iterations: int) -> Tensor:
    """Accelerated gradient descent from zero, stopped early."""
    back_projected = term.back_project(y)

    def step(x: Tensor) -> Tensor:
        x = x.sub(term.normal(x) - back_projected, alpha=1 / term.lipschitz)
        return x.clamp_(min=0) if term.non_negative else x

    return fista(step, y.new_zeros((1, *term.shape), dtype=y.real.dtype), iterations)


class Tv:
    """Minimises ½‖A x − y‖² / L + weight × scale × TV(x), with isotropic TV.

    The scale is the image's brightness, so a weight does not depend on the data's units. A
    `strength` sets the weight from the scan itself, as that multiple of its relative noise.

    Args:
        subsets: solve by ordered subsets of CT's views, where an iteration is a pass over them.
        start: where FISTA starts, and what gives the scale. By default least squares.
    """

    def __init__(
        self, term: DataTerm, y: Tensor, subsets: bool = False, start: Tensor | None = None
    ) -> None:
        self.term, self.y, self._start = term, y, start
        self.subsets = OrderedSubsets(term.physics, y.device) if subsets else None
        self.typical_weight, self._first_iterations = _TYPICAL.get(
            modality_of(term.physics), (5e-4, 30)
        )

    @classmethod
    def of(cls, y: Tensor, physics: LinearPhysics, fista: bool = False) -> Tv:
        """With the data term and the solver that suit the operator. `fista` rules subsets out."""
        term = DataTerm.of(physics, y).with_ramp(1.0 if modality_of(physics) == "radial" else None)
        return cls(term, y, subsets=type(physics) is ConeBeam and not fista)

    @property
    def start(self) -> Tensor:
        if self._start is None:
            self._start = least_squares(self.term, self.y, self._first_iterations)
        return self._start

    @cached_property
    def scale(self) -> float:
        return scale_of(self.start)

    @property
    def noise(self) -> float:
        """The noise that a step of 1/L brings into the volume, relative to the scale."""
        return self.term.noise(self._smooth_estimate(), self.y) / self.term.lipschitz / self.scale

    @cached_property
    def weight_scale(self) -> float:
        """The scale that `solve` takes. Ordered subsets have their own."""
        return self.subsets.scale(self.y) if self.subsets else self.scale

    def likely_weight(self, noise: float) -> float:
        """A first guess, for measurements with noise of that standard deviation."""
        white = torch.randn(self.y.shape, generator=torch.Generator().manual_seed(0)).to(self.y)
        norm = self.subsets.plain_norm if self.subsets else self.term.lipschitz
        gain = float(self.term.back_project(white).square_().mean().sqrt()) / norm
        return math.hypot(0.6 * noise * gain / self.weight_scale, self.typical_weight / 4)

    def solve(
        self,
        weight: float,
        iterations: int | None = None,
        *,
        rough: bool = False,
        start: Tensor | None = None,
        progress: OnProgress | None = None,
    ) -> Tensor:
        """Without `iterations` it converges, or comes close enough to compare weights if `rough`.

        FISTA goes on from `start`, such as the result at a weight nearby. Subsets ignore it.
        """
        count = iterations or (_PASSES if self.subsets else _ITERATIONS)[rough]
        tick = ticker(progress, count, announce=True)
        if self.subsets:
            return self.subsets.total_variation(self.y, count, weight, tick=tick)
        fresh = start is None and not (rough or iterations)
        tolerance = _SETTLED * (fresh and type(self.term.physics) is CartesianMRI)
        x, higher = self.start if start is None else start, self.typical_weight
        while fresh and higher > 3 * weight:  # At a low weight, gaps would take long to fill.
            x, higher = self._fista(x, higher * self.scale, _ITERATIONS[True]), higher / 3
        x = self._fista(x, weight * self.scale, count, tick, tolerance)
        if progress:
            progress(count, count)
        return x

    def at_strength(
        self, strength: float, iterations: int, tick: Callable[[], None] = lambda: None
    ) -> Tensor:
        """The TV start. It suits any size, geometry and noise level, and needs no ground truth."""
        if self.subsets:
            return self.subsets.total_variation(self.y, iterations, None, strength, tick)
        x = self._smooth_estimate()
        penalty = self._penalty(x, strength) or _HIGH_WEIGHT * scale_of(x)
        return self._fista(x, penalty, iterations, tick)

    @torch.no_grad()
    def refit(
        self, x: Tensor, strength: float, iterations: int, tick: Callable[[], None] = lambda: None
    ) -> Tensor:
        """A few iterations from x, with the noise taken from what x leaves unexplained."""
        if not (penalty := self._penalty(x, strength)):
            return x
        term, prox = self.term, TvProx(x, penalty, self.term.non_negative)

        def step(z: Tensor) -> Tensor:
            """A reconstruction's memory peaks here, so it keeps no Aᵀy and works in place."""
            out = None if z is x else z
            return prox(torch.sub(z, term.gradient(z, self.y), alpha=1 / term.lipschitz, out=out))

        return fista(step, x, iterations, tick)

    def _penalty(self, x: Tensor, strength: float) -> float:
        """Weight × scale."""
        return strength * self.term.noise(x, self.y) / self.term.lipschitz

    def _smooth_estimate(self) -> Tensor:
        x = least_squares(self.term, self.y, _ROUGH)
        return self._fista(x, _HIGH_WEIGHT * scale_of(x), _SMOOTHED)

    @torch.no_grad()
    def _fista(
        self,
        start: Tensor,
        penalty: float,
        iterations: int,
        tick: Callable[[], None] = lambda: None,
        tolerance: float = 0.0,
    ) -> Tensor:
        term = self.term
        prox, back_projected = TvProx(start, penalty, term.non_negative), term.back_project(self.y)

        def step(x: Tensor) -> Tensor:
            return prox(x.sub(term.normal(x) - back_projected, alpha=1 / term.lipschitz))

        return fista(step, start, iterations, tick, tolerance)

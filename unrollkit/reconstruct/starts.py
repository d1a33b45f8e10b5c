"""The first estimate x₀ of a scan."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.core.data_term import DataTerm
from unrollkit.core.partition import Problem
from unrollkit.errors import UnrollkitError, unknown
from unrollkit.operators.arrays import scale_of
from unrollkit.progress import OnProgress, ticker
from unrollkit.reconstruct.tv import Tv, least_squares
from unrollkit.settings.code import UserFunction, call
from unrollkit.settings.parts import modality_of

STARTS = ("least_squares", "fdk", "adjoint", "tv")


@dataclass(frozen=True)
class Start:
    """How x₀ is made: by one of `STARTS`, or by a user's function."""

    kind: str
    #: The weighting of its data term, as `DataTerm.ramp`.
    ramp: float | None = None
    #: Those of least squares or of TV.
    iterations: int = 30
    strength: float = 0.35
    subsets: bool = False

    @classmethod
    def named(cls, kind: str, physics: LinearPhysics) -> Start:
        """With the constants that suit the operator. Files of `uk.save` rely on them."""
        modality = modality_of(physics)
        if kind not in STARTS and not isinstance(kind, UserFunction):
            raise unknown("start", kind, STARTS)
        if kind == "fdk" and modality != "cbct":
            raise UnrollkitError("start='fdk' is for cone-beam CT: use adjoint or least_squares.")
        if kind == "tv" and modality == "cbct":
            return cls(kind, 1.0, 12, 0.3, subsets=True)
        return cls(kind, math.inf if modality == "radial" else None, 60 if kind == "tv" else 30)

    def __call__(
        self, term: DataTerm, y: Tensor, tick: Callable[[], None] = lambda: None
    ) -> Tensor:
        """`tick` is called after each iteration of TV."""
        term = term.with_ramp(self.ramp)
        if isinstance(self.kind, UserFunction):
            return user_solution(self.kind, y, term.physics, *term.shape)
        if self.kind == "fdk":
            return term.physics.fdk(y, any_arc=True)
        if self.kind == "adjoint":
            return term.back_project(y) / term.lipschitz
        if self.kind == "tv":
            return Tv(term, y, self.subsets).at_strength(self.strength, self.iterations, tick)
        return least_squares(term, y, self.iterations)

    def noise(self, term: DataTerm, y: Tensor, x: Tensor, scale: float) -> float:
        """`Problem.noise`, from what the first estimate x leaves unexplained."""
        term = term.with_ramp(self.ramp)
        return term.noise(x, y) / term.lipschitz / scale


def pose(
    term: DataTerm, y: Tensor, start: Start, noise: bool = False, progress: OnProgress | None = None
) -> Problem:
    """The problem of one scan, from its measurements alone. `noise` asks for its noise level."""
    if not torch.isfinite(y).all():
        raise UnrollkitError("The measurements hold NaN or infinite values.")
    # The scale and the noise count as one more iteration.
    tick = ticker(progress, 1 + start.iterations * (start.kind == "tv"), announce=True)
    x = start(term, y, tick)
    scale = scale_of(x.detach())
    level = start.noise(term, y, x, scale) if noise else 0.0
    tick()
    return Problem(term, y, x, scale, level)


def user_solution(name: UserFunction, y: Tensor, physics: LinearPhysics, *volume: int) -> Tensor:
    """What `name` makes of the scan, checked against the `volume`'s (C, z, y, x)."""
    solve, expected = name.load(), (len(y), *volume)
    # Seeded, so that a function that draws random numbers gives one result.
    with torch.random.fork_rng([y.device] if y.is_cuda else []), torch.enable_grad():
        torch.manual_seed(0)
        x = call(name, solve, "solve(y, physics)", y.clone(), physics)
    if not torch.is_tensor(x) or x.is_complex() or x.shape != expected:
        found = f"{x.dtype} of shape {tuple(x.shape)}" if torch.is_tensor(x) else type(x)
        raise UnrollkitError(
            f"{name} must return a real tensor of shape (B, C, z, y, x) = {expected}, not {found}."
        )
    if not x.isfinite().all():
        raise UnrollkitError(f"{name} returns NaN or infinite values.")
    return x.detach().to(y.device, torch.float32)

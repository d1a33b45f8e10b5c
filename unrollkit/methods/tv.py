"""Isotropic total variation, minimised by FISTA."""

import torch
from torch import Tensor

from unrollkit.models.inference import OnProgress, ticker
from unrollkit.models.problem import Problem, modality_of
from unrollkit.operators.solvers import fista

#: Dual steps in each proximal step. Few are needed, as each call goes on from the last.
_DUAL_STEPS = 4


class _Prox:
    """argmin ½‖x − v‖² + weight·TV(x) by projected gradient on the dual, optionally with x ≥ 0.

    deepinv's `TVPrior` has no such constraint. All channels share one gradient norm.
    """

    def __init__(self, like: Tensor, weight: float, non_negative: bool) -> None:
        self.dual = like.new_zeros((3, *like.shape[1:]))
        self.weight, self.non_negative = weight, non_negative
        self.axes = [(axis, axis - 3, like.shape[axis - 3] - 1) for axis in range(3)]

    def _primal(self, v: Tensor) -> Tensor:
        x = v[0] + self.dual.sum(0)
        for axis, dim, n in self.axes:
            x.narrow(dim, 1, n).sub_(self.dual[axis].narrow(dim, 0, n))
        return x.clamp_(min=0) if self.non_negative else x

    def __call__(self, v: Tensor) -> Tensor:
        for _ in range(_DUAL_STEPS):
            x = self._primal(v)
            for axis, dim, n in self.axes:
                # ‖∇‖² ≤ 12, and a projected gradient step may be up to twice the inverse of that.
                self.dual[axis].narrow(dim, 0, n).add_(x.diff(dim=dim), alpha=1 / 6.5)
            length = self.dual.square().sum((0, 1)).sqrt_()
            self.dual /= length.div_(self.weight).clamp_(min=1)
        return self._primal(v)[None]


def absolute_weight(weight: float, problem: Problem) -> float:
    """The λ of ½‖A x − y‖² + λ TV(x) as the relative weight that `total_variation` takes.

    CT has physical units, and λ is in those. Other data have none, so λ applies to x / scale.
    """
    in_units = modality_of(problem.physics) == "cbct"
    return weight / problem.step.lipschitz / (problem.scale if in_units else 1)


@torch.no_grad()
def total_variation(
    problem: Problem, weight: float, iterations: int, progress: OnProgress | None = None
) -> Tensor:
    """Minimise ½‖A x − y‖² / L + weight·scale·TV(x), with x ≥ 0 for CT."""
    term, lipschitz = problem.step.term, problem.step.lipschitz
    prox = _Prox(problem.start, weight * problem.scale, modality_of(term.physics) == "cbct")
    back_projected = term.back_project(problem.y)

    def step(x: Tensor) -> Tensor:
        return prox(x.sub(term.normal(x) - back_projected, alpha=1 / lipschitz))

    return fista(step, problem.start, iterations, ticker(progress, iterations))

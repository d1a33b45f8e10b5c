"""Domain partitioning: the inverse problem of one box, with the rest of the volume held fixed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unrollkit.models.denoiser import Denoiser
from unrollkit.operators.approximation.normal import NormalApproximation
from unrollkit.operators.box import Box
from unrollkit.operators.data_term import DataTerm, Operator


@dataclass(frozen=True)
class Subproblem:
    """Equations 12 and 13, ỹ = Ã p, in terms of crops alone.

    With context c and r = Aᵀ(A c − y), the gradient Ãᵀ(Ã p − ỹ) is S AᵀA Sᵀ (p − S c) + S r.
    """

    normal: Operator
    context: Tensor
    residual: Tensor
    lipschitz: float

    def gradient(self, patch: Tensor) -> Tensor:
        return self.normal(patch - self.context) + self.residual


@dataclass(frozen=True)
class DataStep:
    """The data term of one scan as the unrolled network sees it: exact, or through H."""

    term: DataTerm
    lipschitz: float
    approximation: NormalApproximation | None = None
    #: The paper's form is H p − Ãᵀỹ. The increment form is H (p − S c) + S r.
    paper_form: bool = False

    def subproblem(self, box: Box, context: Tensor, residual: Tensor) -> Subproblem:
        """The problem of `box`, given the crops S c and S r."""
        if self.approximation is None:
            return Subproblem(self.term.box_normal(box), context, residual, self.lipschitz)
        normal = self.approximation.restrict(box)
        if self.paper_form:
            residual = residual + normal(context) - self.term.box_normal(box)(context)
        return Subproblem(normal, context, residual, self.lipschitz)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """The gradient on the whole volume. There x is its own context, so increments vanish."""
        if self.approximation is not None and self.paper_form:
            return self.approximation(x) - self.term.back_project(y)
        return self.term.gradient(x, y)


def unroll(
    denoiser: Denoiser, start: Tensor, problems: Sequence[Subproblem], turns: Iterator[int]
) -> Tensor:
    """Equation 4 on a batch of patches, each with its own subproblem."""
    settings = denoiser.settings
    x = start
    for _ in range(settings.unroll_depth):
        descent = [
            problem.gradient(patch) / problem.lipschitz
            for problem, patch in zip(problems, x.split(1), strict=True)
        ]
        x = denoiser(x - settings.step_size * torch.cat(descent), next(turns))
    return x

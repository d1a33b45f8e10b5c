"""Domain partitioning: the inverse problem of one box, with the rest of the volume held fixed."""

from dataclasses import dataclass

from torch import Tensor

from unrollkit.core.approximation.normal import NormalApproximation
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
    noise: float = 0.0

    def gradient(self, patch: Tensor) -> Tensor:
        return self.normal(patch - self.context) + self.residual

    def descend(self, patch: Tensor, step_size: float) -> Tensor:
        return patch - step_size * (self.gradient(patch) / self.lipschitz)


@dataclass(frozen=True)
class DataStep:
    """The data term of one scan as the unrolled network sees it: exact, or through H."""

    term: DataTerm
    lipschitz: float
    approximation: NormalApproximation | None = None
    #: The paper's form is H p − Ãᵀỹ. The increment form is H (p − S c) + S r.
    paper_form: bool = False
    #: The noise that a step of 1/L brings into the volume, relative to the volume's scale.
    noise: float = 0.0

    def subproblem(self, box: Box, context: Tensor, residual: Tensor) -> Subproblem:
        """The problem of `box`, given the crops S c and S r."""
        if self.approximation is None:
            normal = self.term.box_normal(box)
        else:
            normal = self.approximation.restrict(box)
            if self.paper_form:
                residual = residual + normal(context) - self.term.box_normal(box)(context)
        return Subproblem(normal, context, residual, self.lipschitz, self.noise)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """The gradient on the whole volume. There x is its own context, so increments vanish."""
        if self.approximation is not None and self.paper_form:
            return self.approximation(x) - self.term.back_project(y)
        return self.term.gradient(x, y)


@dataclass(frozen=True)
class WholeProblem:
    """The whole volume's problem, with all that a `Subproblem` offers."""

    step: DataStep
    y: Tensor

    @property
    def lipschitz(self) -> float:
        return self.step.lipschitz

    @property
    def noise(self) -> float:
        return self.step.noise

    def normal(self, x: Tensor) -> Tensor:
        fitted = self.step.approximation
        return self.step.term.normal(x) if fitted is None else fitted(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.step.gradient(x, self.y)

    def descend(self, x: Tensor, step_size: float) -> Tensor:
        return x.sub(self.gradient(x), alpha=step_size / self.lipschitz)

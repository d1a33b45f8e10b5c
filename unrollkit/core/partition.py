"""Domain partitioning (section 4.1): a scan's inverse problem, and that of one box of it."""

from dataclasses import dataclass

from torch import Tensor

from unrollkit.core.data_term import DataTerm
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Box


@dataclass(frozen=True)
class Problem:
    """Equation 1, y = A x + ε, with its first estimate x₀. It holds no ground truth."""

    term: DataTerm
    y: Tensor
    start: Tensor
    #: Networks see volumes divided by this, so the data's units do not matter to them.
    scale: float = 1.0
    #: The noise that a step of 1/L brings into the volume, relative to the scale.
    noise: float = 0.0

    @property
    def lipschitz(self) -> float:
        return self.term.lipschitz

    def normal(self, x: Tensor) -> Tensor:
        return (self.term.approximation or self.term.normal)(x)

    def gradient(self, x: Tensor) -> Tensor:
        """Here x is its own context, so the increment form of H is exact."""
        if self.term.approximation and self.term.paper_form:
            return self.normal(x) - self.term.back_project(self.y)
        return self.term.gradient(x, self.y)

    def descend(self, x: Tensor, step_size: float | Tensor) -> Tensor:
        """Equation 14, with η = step_size / L."""
        if isinstance(step_size, Tensor):
            return x.addcmul(step_size, self.gradient(x), value=-1 / self.lipschitz)
        return x.sub(self.gradient(x), alpha=step_size / self.lipschitz)


@dataclass(frozen=True)
class Subproblem:
    """Equation 12, ỹ = Ã p, in terms of crops alone. `partition` makes it."""

    normal: Operator
    context: Tensor
    residual: Tensor
    lipschitz: float
    noise: float = 0.0

    def gradient(self, patch: Tensor) -> Tensor:
        return self.normal(patch - self.context) + self.residual

    def descend(self, patch: Tensor, step_size: float | Tensor) -> Tensor:
        """Equation 14, with η = step_size / L."""
        return patch - step_size * (self.gradient(patch) / self.lipschitz)


def partition(
    term: DataTerm,
    box: Box,
    context: Tensor,
    residual: Tensor,
    noise: float = 0.0,
    normal: Operator | None = None,
) -> Subproblem:
    """Equation 12: the problem of the patch p in `box`, with the rest of the volume held at c.

    With Ã = A Sᵀ, ỹ = y − A(c − SᵀS c) and r = Aᵀ(A c − y), its gradient is

        Ãᵀ(Ã p − ỹ) = ÃᵀÃ (p − S c) + S r,

    so the crops `context` = S c and `residual` = S r are all that it needs of the volume.

    `normal`, by default the term's H on the box if it has one (equation 19), stands in for ÃᵀÃ.
    That is the increment form. The paper's form is H p − Ãᵀỹ, which differs by a constant.
    """
    if normal is None:
        normal = term.approximation.restrict(box) if term.approximation else term.box_normal(box)
    if term.approximation and term.paper_form:
        residual = residual + normal(context) - term.box_normal(box)(context)
    return Subproblem(normal, context, residual, term.lipschitz, noise)

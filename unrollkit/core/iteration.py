"""The unrolled network R. Training, inference and `uk.Unrolled` all run these iterations.

Each takes a batch x₀, and one problem for each of its items.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unrollkit.core.partition import Problem, Subproblem
from unrollkit.operators.arrays import Operator

Problems = Sequence[Problem | Subproblem]
#: R, from the prior step D, x₀ and the problems to the estimate.
Unroll = Callable[[Operator, Tensor, Problems], Tensor]

_CG_ITERATIONS = 3
#: A conjugate-gradient step's damping is a floor plus (noise / tolerance)². Between network
#: steps it lets noise through, which the next one removes. The last step has no such help.
_BETWEEN, _LAST = (0.01, 0.04), (0.02, 0.015)


def unroll(
    prior: Operator, x: Tensor, problems: Problems, step_sizes: Sequence[float] | Tensor
) -> Tensor:
    """Equation 4, x ← D(x − η ∇d(A x, y)), once for each step size η·L."""
    for step_size in step_sizes:
        x = _joined([p.descend(item, step_size) for p, item in _paired(problems, x)])
        x = prior(x)
    return x


def unroll_proximal(prior: Operator, x: Tensor, problems: Problems, iterations: int) -> Tensor:
    """The same with proximal data steps (the remark on equation 14), and one more at the end."""
    for _ in range(iterations):
        x = _joined([_proximal(p, item, *_BETWEEN) for p, item in _paired(problems, x)])
        x = prior(x)
    return _joined([_proximal(p, item, *_LAST) for p, item in _paired(problems, x)])


def _paired(problems: Problems, x: Tensor) -> list[tuple[Problem | Subproblem, Tensor]]:
    return list(zip(problems, x.split(1), strict=True))


def _joined(items: list[Tensor]) -> Tensor:
    """One item may be a whole volume, which is not copied."""
    return torch.cat(items) if len(items) > 1 else items[0]


def _proximal(problem: Problem | Subproblem, z: Tensor, floor: float, tolerance: float) -> Tensor:
    """Towards argmin ‖A x − y‖² / L + μ ‖x − z‖², by conjugate gradients that autograd follows."""
    damping = floor + (problem.noise / tolerance) ** 2
    x, residual = z, problem.gradient(z) / -problem.lipschitz
    direction, energy = residual, residual.square().sum()
    tiny = torch.finfo(energy.dtype).tiny ** 0.5
    for _ in range(_CG_ITERATIONS):
        image = (problem.normal(direction) / problem.lipschitz).add(direction, alpha=damping)
        length = energy / (direction * image).sum().clamp(min=tiny)
        x, residual = x.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        energy, before = residual.square().sum(), energy
        direction = residual.addcmul(energy / before.clamp(min=tiny), direction)
    return x

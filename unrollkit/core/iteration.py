"""The unrolled iteration (equation 4). Training, inference and `uk.Unrolled` all run this one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unrollkit.core.subproblem import Subproblem, WholeProblem
from unrollkit.settings.run import Settings

_CG_ITERATIONS = 3
#: A conjugate-gradient step's damping is a floor plus (noise / tolerance)². Between network
#: steps it lets noise through, which the next one removes. The last step has no such help.
_BETWEEN, _LAST = (0.01, 0.04), (0.02, 0.015)


def unroll(
    prior: Callable[[Tensor], Tensor],
    start: Tensor,
    problems: Sequence[Subproblem | WholeProblem],
    settings: Settings,
) -> Tensor:
    """Data steps and prior steps in turn, on a batch that has one problem for each of its items."""

    def data_step(x: Tensor, damping: tuple[float, float]) -> Tensor:
        pairs = zip(problems, x.split(1), strict=True)
        if settings.data_step == "cg":
            stepped = [_proximal(problem, item, *damping) for problem, item in pairs]
        else:
            stepped = [problem.descend(item, settings.step) for problem, item in pairs]
        return torch.cat(stepped) if len(stepped) > 1 else stepped[0]

    x = start
    for _ in range(settings.unroll_depth):
        x = data_step(x, _BETWEEN)
        x = prior(x)
    return data_step(x, _LAST) if settings.data_step == "cg" else x


def _proximal(
    problem: Subproblem | WholeProblem, z: Tensor, floor: float, tolerance: float
) -> Tensor:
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

"""Isotropic total variation."""

from torch import Tensor

from unrollkit.core.partition import Problem
from unrollkit.progress import OnProgress
from unrollkit.reconstruct.tv import Tv
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.methods.weighted import with_weight


def build(settings: Settings, context: Context) -> Reconstruct:
    subsets = settings.tv.solver == "subsets" and settings.uses("tv.solver")

    def relative(weight: float, problem: Problem) -> float:
        """The weight is the λ of ½‖A x − y‖² + λ TV(x); without units, it applies to x / scale."""
        scale = problem.scale if settings.modality_impl.in_units else 1
        return weight / problem.lipschitz / scale

    def solve(problem: Problem, weight: float, progress: OnProgress | None) -> Tensor:
        tv = Tv(problem.term, problem.y, subsets, problem.start)
        return tv.solve(weight, settings.tv.iterations, progress=progress)

    power = int(settings.tv.follow_noise)
    return with_weight(solve, context, settings.tv.weight, 5e-4, 2.0, relative, power)

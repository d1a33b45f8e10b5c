"""Isotropic total variation."""

from torch import Tensor

from unrollkit.reconstruct.problem import OnProgress, Problem, ticker
from unrollkit.reconstruct.starts import rough_estimate, total_variation
from unrollkit.reconstruct.subsets import OrderedSubsets
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.methods.weighted import with_weight


def build(settings: Settings, context: Context) -> Reconstruct:
    iterations, non_negative = settings.tv.iterations, settings.modality_impl.non_negative

    def relative(weight: float, problem: Problem) -> float:
        """The weight is the λ of ½‖A x − y‖² + λ TV(x); without units, it applies to x / scale."""
        scale = problem.scale if settings.modality_impl.in_units else 1
        return weight / problem.step.lipschitz / scale

    def solve(problem: Problem, weight: float, progress: OnProgress | None) -> Tensor:
        tick, step = ticker(progress, iterations), problem.step
        if settings.tv.follow_noise and settings.uses("tv.follow_noise"):
            noise = rough_estimate(step.term, problem.y, step.lipschitz, non_negative)[1]
            weight *= noise / step.lipschitz / problem.scale / 0.01 or 1
        if settings.tv.solver == "subsets" and settings.uses("tv.solver"):
            subsets = OrderedSubsets(problem.physics, problem.y.device)
            return subsets.total_variation(problem.y, iterations, weight, tick=tick)
        data = step.term, problem.y, step.lipschitz, problem.start
        return total_variation(*data, weight * problem.scale, iterations, non_negative, tick)

    return with_weight(solve, context, settings.tv.weight, 5e-4, 2.0, relative)

"""Isotropic total variation."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

from unrollkit.methods.base import Context
from unrollkit.methods.weighted import Solve, Weighted
from unrollkit.settings.schema import Count, Section, Weight

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.problem import OnProgress, Problem
    from unrollkit.settings.run import Settings


class TvOptions(Section):
    """The TV baseline"""

    weight: Weight = "auto"
    """λ: in the data's units for CT, and on the scaled image for MRI. `auto` tunes it on the
    validation volumes."""
    iterations: Count = 150
    """Iterations of FISTA, or with `subsets` passes over the views, where 15 are enough."""
    solver: Literal["fista", "subsets"] = "fista"
    """In CT, `subsets` takes ordered subsets of the views."""
    follow_noise: bool = False
    """Multiply a tuned weight by each scan's noise level, as a share of its image's scale, over 1%.
    Scans whose noise differs need this for a fair baseline."""


class TotalVariation(Weighted):
    label, options, search = "TV", TvOptions, (5e-4, 2.0)
    takes_start = True

    def uses(self, settings: Settings, key: str) -> bool:
        needs = {
            "tv.solver": "rays" in settings.modality_impl.offers,
            "tv.follow_noise": settings.options.weight == "auto",
        }
        return needs.get(key, True)

    def cost(self, settings: Settings) -> float:
        # With its tuning, an iteration costs about what a voxel does in training.
        return float(settings.options.iterations * math.prod(settings.data.shape))

    def relative(self, settings: Settings, problem: Problem) -> float:
        """The weight is the λ of ½‖A x − y‖² + λ TV(x); without units, it applies to x / scale."""
        scale = problem.scale if settings.modality_impl.in_units else 1
        return settings.options.weight / problem.step.lipschitz / scale

    def solver(self, settings: Settings, context: Context) -> Solve:
        from unrollkit.models.problem import ticker
        from unrollkit.models.starts import rough_estimate, total_variation
        from unrollkit.models.subsets import OrderedSubsets

        iterations, non_negative = settings.options.iterations, settings.modality_impl.non_negative

        def solve(problem: Problem, weight: float, progress: OnProgress | None) -> Tensor:
            tick, step = ticker(progress, iterations), problem.step
            if settings.options.follow_noise and settings.uses("tv.follow_noise"):
                noise = rough_estimate(step.term, problem.y, step.lipschitz, non_negative)[1]
                weight *= noise / step.lipschitz / problem.scale / 0.01 or 1
            if settings.options.solver == "subsets" and settings.uses("tv.solver"):
                subsets = OrderedSubsets(problem.physics, problem.y.device)
                return subsets.total_variation(problem.y, iterations, weight, tick=tick)
            data = step.term, problem.y, step.lipschitz, problem.start
            return total_variation(*data, weight * problem.scale, iterations, non_negative, tick)

        return solve


IMPL = TotalVariation()

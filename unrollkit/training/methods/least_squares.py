"""Accelerated gradient descent from zero, stopped early."""

from torch import Tensor

from unrollkit.core.partition import Problem
from unrollkit.reconstruct.tv import least_squares
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.methods.weighted import with_weight

#: Without noise, more iterations are always better, so tuning needs an end.
_FIRST, _MOST = 16, 256


def build(settings: Settings, context: Context) -> Reconstruct:
    if settings.least_squares.iterations != "auto":
        return lambda scan: [scan.problem.start]

    def solve(problem: Problem, iterations: float, _: object) -> Tensor:
        count = min(max(1, round(iterations)), _MOST)
        return least_squares(problem.term.with_ramp(settings.start_ramp), problem.y, count)

    return with_weight(solve, context, "auto", _FIRST, 2.0)

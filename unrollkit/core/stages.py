"""A network for each iteration, trained one after another on the estimates of those before it.

This is the greedy training of Hauptmann et al. (2018), on patches. It is not in the paper.
"""

import torch
from torch import Tensor

from unrollkit.core.inference import Tick
from unrollkit.core.partition import Problem
from unrollkit.core.tiling import Tiling
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Box
from unrollkit.operators.solvers import fista

_ITERATIONS = 10
#: The data step's damping μ is a floor plus (noise / tolerance)².
_FLOOR, _TOLERANCE = 0.02, 0.04


def guide(problem: Problem, z: Tensor) -> Tensor:
    """x − z, where x approaches argmin ‖A x − y‖²_W / L + μ ‖x − z‖² on the whole volume."""
    damping = _FLOOR + (problem.noise / _TOLERANCE) ** 2

    def step(x: Tensor) -> Tensor:
        x = problem.descend(x, 1.0).lerp_(z, damping / (1 + damping))
        return x.clamp_(min=0) if problem.term.non_negative else x

    return fista(step, z, _ITERATIONS).sub_(z)


def corrected(
    prior: Operator, z: Tensor, towards: Tensor, tiling: Tiling, scale: float, tick: Tick
) -> Tensor:
    """The next estimate D(z, x − z), tile by tile.

    D corrects z and not x, since the data step brings the scan's noise back into x.
    """

    def correct(boxes: list[Box]) -> Tensor:
        pairs = [torch.cat([box.crop(z), box.crop(towards)], 1) for box in boxes]
        return prior(torch.cat(pairs) / scale)

    return tiling.blend(correct, z, tick).mul_(scale)

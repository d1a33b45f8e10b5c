"""A network for each iteration, trained one after another on the estimates of those before it.

This is the greedy training of Hauptmann et al. (2018), on patches. It is not in the paper.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from unrollkit.core.inference import Tick
from unrollkit.core.partition import Problem, Subproblem
from unrollkit.core.tiling import Tiling
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Box
from unrollkit.operators.solvers import fista

_ITERATIONS, _SUBSET_STEPS = 10, 12
#: The data step's damping μ is a floor plus (noise / tolerance)².
_FLOOR, _TOLERANCE = 0.02, 0.04


def guide(
    problem: Problem | Subproblem, z: Tensor, non_negative: bool, subsets: Sequence[Operator] = ()
) -> Tensor:
    """x − z, where x approaches argmin ‖A x − y‖²_W / L + μ ‖x − z‖².

    `subsets` are gradient steps on parts of the measurements. In turn, they get there sooner.
    """
    damping = _FLOOR + (problem.noise / _TOLERANCE) ** 2

    def held(x: Tensor) -> Tensor:
        x = x.lerp_(z, damping / (1 + damping))
        return x.clamp_(min=0) if non_negative else x

    x = z if subsets else fista(lambda x: held(problem.descend(x, 1.0)), z, _ITERATIONS)
    for descend in itertools.islice(itertools.cycle(subsets), _SUBSET_STEPS):
        x = held(descend(x))
    return x - z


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

"""Algorithm 1: reconstruct a whole volume with a network that was trained on patches."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrollkit.core.iteration import Unroll
from unrollkit.core.partition import Problem, partition
from unrollkit.core.tiling import Tiling
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Box

#: Called after each batch of tiles.
Tick = Callable[[], None]


def _crops(volume: Tensor, boxes: list[Box]) -> Tensor:
    return torch.cat([box.crop(volume) for box in boxes])


def tiled(prior: Operator, tiling: Tiling, scale: float, tick: Tick = lambda: None) -> Operator:
    """The prior step on a whole volume in the data's units, tile by tile (appendix B)."""
    return lambda x: tiling.blend(lambda boxes: prior(_crops(x, boxes) / scale), x, tick).mul_(
        scale
    )


def first_pass(
    unroll: Unroll, prior: Operator, problem: Problem, tiling: Tiling, tick: Tick = lambda: None
) -> Tensor:
    """x̃ = R(y, A), with the data steps on the whole volume and the prior step in tiles."""
    return unroll(tiled(prior, tiling, problem.scale, tick), problem.start, [problem])


def second_pass(
    unroll: Unroll,
    prior: Operator,
    problem: Problem,
    context: Tensor,
    tiling: Tiling,
    tick: Tick = lambda: None,
) -> Tensor:
    """R(ỹ, Ã) on each box, with x̃ as the `context` where training had the ground truth."""
    term, scale = problem.term, problem.scale
    residual = term.gradient(context, problem.y)

    def solve(boxes: list[Box]) -> Tensor:
        parts = [
            partition(term, b, b.crop(context) / scale, b.crop(residual) / scale, problem.noise)
            for b in boxes
        ]
        return unroll(prior, _crops(problem.start, boxes) / scale, parts)

    return tiling.blend(solve, context, tick).mul_(scale)

"""The network, applied once to the first estimate (equation 3 of the paper)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from unrollkit.methods.base import Method

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.denoiser import Denoiser
    from unrollkit.models.problem import OnProgress, Problem
    from unrollkit.models.subproblem import Subproblem
    from unrollkit.settings.run import Settings


class PostProcessing(Method):
    label, trains = "Post-processing", True
    takes_start = has_network = True

    def cost(self, settings: Settings) -> float:
        # A step has a fixed cost of about a small patch's.
        voxels = 4096 + math.prod(settings.box_shape(settings.data.shape))
        return float(settings.steps * settings.batch_size * settings.accumulation * voxels)

    def apply(
        self, denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
    ) -> Tensor:
        return denoiser(start, next(flips))

    def passes(
        self, denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
    ) -> Iterator[Tensor]:
        from unrollkit.models.inference import TiledPrior
        from unrollkit.models.problem import ticker

        prior = TiledPrior(denoiser, problem)
        yield problem.refit(prior(problem.start, ticker(progress, len(prior.tiling.batches))))


IMPL = PostProcessing()

"""Proximal gradient descent with the network as its prior (equation 4 of the paper)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from unrollkit.methods.postprocess import PostProcessing

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.denoiser import Denoiser
    from unrollkit.models.problem import OnProgress, Problem
    from unrollkit.models.subproblem import Subproblem
    from unrollkit.settings.run import Settings


class UnrolledMethod(PostProcessing):
    label, takes_data_steps = "Unrolled", True

    def cost(self, settings: Settings) -> float:
        return settings.unroll_depth * super().cost(settings)

    def apply(
        self, denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
    ) -> Tensor:
        from unrollkit.models.iteration import unroll

        prior = denoiser.prior(flips, [problem.noise for problem in problems])
        return unroll(prior, start, problems, denoiser.settings)

    def passes(
        self, denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
    ) -> Iterator[Tensor]:
        from unrollkit.models.inference import two_passes

        return map(problem.refit, two_passes(denoiser, problem, most, progress))


IMPL = UnrolledMethod()

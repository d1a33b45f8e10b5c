"""Proximal gradient descent with the network as its prior (equation 4 of the paper)."""

from collections.abc import Iterator

from torch import Tensor

from unrollkit.models.denoiser import Denoiser
from unrollkit.models.inference import two_passes
from unrollkit.models.iteration import unroll
from unrollkit.models.problem import OnProgress, Problem
from unrollkit.models.subproblem import Subproblem


def apply(
    denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
) -> Tensor:
    prior = denoiser.prior(flips, [problem.noise for problem in problems])
    return unroll(prior, start, problems, denoiser.settings)


def passes(
    denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
) -> Iterator[Tensor]:
    return map(problem.refit, two_passes(denoiser, problem, most, progress))

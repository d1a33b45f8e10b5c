"""Proximal gradient descent with the network as its prior (equation 4 of the paper)."""

from collections.abc import Iterator

from torch import Tensor

from unrollkit.core.denoiser import Denoiser
from unrollkit.core.inference import two_passes
from unrollkit.core.iteration import unroll
from unrollkit.core.subproblem import Subproblem
from unrollkit.reconstruct.problem import OnProgress, Problem


def apply(
    denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
) -> Tensor:
    prior = denoiser.prior(flips, [problem.noise for problem in problems])
    return unroll(prior, start, problems, denoiser.settings)


def passes(
    denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
) -> Iterator[Tensor]:
    return map(problem.refit, two_passes(denoiser, problem, most, progress))

"""The network, applied once to the first estimate (equation 3 of the paper)."""

from collections.abc import Iterator

from torch import Tensor

from unrollkit.models.denoiser import Denoiser
from unrollkit.models.inference import TiledPrior
from unrollkit.models.problem import OnProgress, Problem, ticker
from unrollkit.models.subproblem import Subproblem


def apply(
    denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
) -> Tensor:
    return denoiser(start, next(flips))


def passes(
    denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
) -> Iterator[Tensor]:
    prior = TiledPrior(denoiser, problem)
    yield problem.refit(prior(problem.start, ticker(progress, len(prior.tiling.batches))))

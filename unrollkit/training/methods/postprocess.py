"""The network, applied once to the first estimate (equation 3 of the paper)."""

from collections.abc import Iterator

from torch import Tensor

from unrollkit.core.denoiser import Denoiser
from unrollkit.core.inference import TiledPrior
from unrollkit.core.subproblem import Subproblem
from unrollkit.reconstruct.problem import OnProgress, Problem, ticker


def apply(
    denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
) -> Tensor:
    return denoiser(start, next(flips))


def passes(
    denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
) -> Iterator[Tensor]:
    prior = TiledPrior(denoiser, problem)
    yield problem.refit(prior(problem.start, ticker(progress, len(prior.tiling.batches))))

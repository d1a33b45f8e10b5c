"""PnP-αPGD: accelerated proximal gradient descent with a relaxed post-processing network."""

import torch
from torch import Tensor

from unrollkit.models.denoiser import Denoiser
from unrollkit.models.inference import TiledPrior
from unrollkit.models.problem import Problem
from unrollkit.operators.solvers import fista


@torch.no_grad()
def plug_and_play(problem: Problem, weight: float, denoiser: Denoiser, iterations: int) -> Tensor:
    """Steps of η = 1/L, then (1 − α) Id + α D, with α = ηλ / (1 + ηλ) and ηλ = `weight`."""
    prior, data = TiledPrior(denoiser, problem), problem.step

    def step(x: Tensor) -> Tensor:
        x = x.sub(data.gradient(x, problem.y), alpha=1 / data.lipschitz)
        return torch.lerp(x, prior(x), weight / (1 + weight))

    return fista(step, problem.start, iterations)

"""PnP-αPGD: accelerated proximal gradient descent with a relaxed post-processing network."""

from torch import Tensor

from unrollkit.core.inference import tiled
from unrollkit.core.partition import Problem
from unrollkit.data.sample import Measurements
from unrollkit.errors import Unavailable
from unrollkit.operators.solvers import fista
from unrollkit.progress import OnProgress, ticker
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.inference import tile_prior, tiling_of
from unrollkit.reconstruct.model import load
from unrollkit.reconstruct.problem import refitted
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct, with_weight


def plug_and_play(
    problem: Problem,
    weight: float,
    denoiser: Denoiser,
    iterations: int,
    progress: OnProgress | None = None,
) -> Tensor:
    """Steps of η = 1/L, then (1 − α) Id + α D, with α = ηλ / (1 + ηλ) and ηλ = `weight`."""
    tiling = tiling_of(denoiser.settings, problem.term.volume_shape)
    prior = tiled(tile_prior(denoiser, problem.noise), tiling, problem.scale)

    def step(x: Tensor) -> Tensor:
        x = problem.descend(x, 1.0)
        return x.lerp(prior(x), weight / (1 + weight))

    return fista(step, problem.start, iterations, ticker(progress, iterations))


def build(settings: Settings, context: Context) -> Reconstruct:
    if context.prior is None or not context.prior.is_file():
        raise Unavailable(
            "Its prior, the post-processing trial of the same settings, has no model."
        )
    own, options = (settings.network.factory, settings.start), settings.pnp
    model = load(context.prior, *(n.load() if isinstance(n, UserFunction) else None for n in own))
    denoiser = model._denoiser.to(context.device)

    def solve(scan: Measurements, weight: float) -> Tensor:
        problem = scan.problem
        relative = weight if options.weight == "auto" else weight / problem.lipschitz
        x = plug_and_play(problem, relative, denoiser, options.iterations, scan.progress)
        return refitted(settings, problem.term, problem.y, x)

    return with_weight(solve, context, options.weight, 0.25, 2.0)

"""PnP-αPGD: accelerated proximal gradient descent with a relaxed post-processing network."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.errors import Unavailable
from unrollkit.methods.base import Context
from unrollkit.methods.weighted import Solve, Weighted
from unrollkit.settings.schema import Count, Section, Weight

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.denoiser import Denoiser
    from unrollkit.models.problem import OnProgress, Problem
    from unrollkit.settings.run import Settings


class PnpOptions(Section):
    """The PnP baseline"""

    weight: Weight = "auto"
    """The paper's λ, or `auto` to tune it."""
    iterations: Count = 12
    """Iterations of PnP-αPGD."""


def plug_and_play(
    problem: Problem,
    weight: float,
    denoiser: Denoiser,
    iterations: int,
    progress: OnProgress | None = None,
) -> Tensor:
    """Steps of η = 1/L, then (1 − α) Id + α D, with α = ηλ / (1 + ηλ) and ηλ = `weight`."""
    from unrollkit.models.inference import TiledPrior
    from unrollkit.models.problem import ticker
    from unrollkit.operators.solvers import fista

    prior, data = TiledPrior(denoiser, problem), problem.step

    def step(x: Tensor) -> Tensor:
        x = x.sub(data.gradient(x, problem.y), alpha=1 / data.lipschitz)
        return x.lerp(prior(x), weight / (1 + weight))

    return fista(step, problem.start, iterations, ticker(progress, iterations))


class PlugAndPlay(Weighted):
    label, options, search = "PnP-αPGD", PnpOptions, (0.25, 2.0)
    takes_start = has_network = True

    def prerequisite(self, settings: Settings) -> Settings:
        return settings.replace(method="postprocess")

    def relative(self, settings: Settings, problem: Problem) -> float:
        return settings.options.weight / problem.step.lipschitz

    def solver(self, settings: Settings, context: Context) -> Solve:
        from unrollkit.models.model import load
        from unrollkit.settings.code import UserFunction

        if context.prior is None or not context.prior.is_file():
            raise Unavailable(
                "Its prior, the post-processing trial of the same settings, has no model."
            )
        own, iterations = (settings.network.factory, settings.start), settings.options.iterations
        model = load(
            context.prior, *(n.load() if isinstance(n, UserFunction) else None for n in own)
        )
        denoiser = model._denoiser.to(context.device)
        return lambda problem, weight, progress: problem.refit(
            plug_and_play(problem, weight, denoiser, iterations, progress)
        )


IMPL = PlugAndPlay()

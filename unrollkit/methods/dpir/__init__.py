"""DPIR: half-quadratic splitting with a 2D denoiser, by default deepinv's RAM."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.methods.base import Context
from unrollkit.methods.weighted import Solve, Weighted
from unrollkit.settings.schema import Count, Positive, Section, Weight

if TYPE_CHECKING:
    from unrollkit.settings.run import Settings


class DpirOptions(Section):
    """The DPIR baseline"""

    weight: Weight = "auto"
    """The paper's λ, or `auto` to tune it."""
    iterations: Count = 8
    """Iterations of half-quadratic splitting."""
    sigma_start: Positive = 49 / 255
    """The denoiser's first noise level."""
    sigma_end: Positive = 2e-3
    """Its last noise level."""
    weights: str | None = None
    """RAM's weights: a file, or `deepinv` to download them. With `null` the trial is skipped."""


class Dpir(Weighted):
    label, options, search = "DPIR", DpirOptions, (1 / 0.23, 4.0)
    takes_start = True

    def dims(self, settings: Settings) -> int:
        return 2

    def solver(self, settings: Settings, context: Context) -> Solve:
        from unrollkit.methods.dpir.solver import dpir, load_ram

        ram = load_ram(settings.options.weights, context.device)
        return lambda problem, weight, progress: dpir(
            problem, weight, ram, settings.options, progress
        )


IMPL = Dpir()

"""What the methods with a weight share: tuning it on the validation scans."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from unrollkit.methods.base import Context, Method, Reconstruct
from unrollkit.models.search import climb

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.problem import OnProgress, Problem
    from unrollkit.settings.run import Settings


#: From a problem and a relative weight to the reconstruction.
Solve = Callable[["Problem", float, "OnProgress | None"], "Tensor"]


class Weighted(Method):
    """Its options have a `weight`, which is a number or `auto`."""

    #: Where the search for a weight starts, and the factor between the weights that it tries.
    search: tuple[float, float]

    def solver(self, settings: Settings, context: Context) -> Solve:
        raise NotImplementedError

    def relative(self, settings: Settings, problem: Problem) -> float:
        """The number that the settings give, as the weight that the solver takes."""
        return settings.options.weight

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        solve, validate = self.solver(settings, context), context.validate

        def at(weight: float | None) -> Reconstruct:
            return lambda scan: [
                solve(scan.problem, weight or self.relative(settings, scan.problem), scan.progress)
            ]

        if settings.options.weight != "auto" or validate is None:
            return at(context.weight)
        weights, (start, factor) = {}, self.search
        for label in context.labels:

            def quality(weight: float, label: str = label) -> float:
                return validate(at(weight), label, f"weight {weight}")

            start, bracketed = climb(quality, start, factor)
            weights[label] = context.metrics[f"tuned_weight_{label}"] = start
            if not bracketed:
                note = f"The best weight for {label} lies at the end of the range tried."
                context.notes.append(note)
        return lambda scan: at(weights[scan.label])(scan)

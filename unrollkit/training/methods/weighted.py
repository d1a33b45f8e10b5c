"""What the methods with a weight share: tuning it on the validation scans."""

from collections.abc import Callable

from torch import Tensor

from unrollkit.core.partition import Problem
from unrollkit.progress import OnProgress
from unrollkit.reconstruct.search import climb
from unrollkit.training.methods.base import Context, Reconstruct


def with_weight(
    solve: Callable[[Problem, float, OnProgress | None], Tensor],
    context: Context,
    given: float | str,
    start: float,
    factor: float,
    relative: Callable[[float, Problem], float] = lambda weight, problem: weight,
) -> Reconstruct:
    """`solve` at the weight that the settings give, or for `auto` at each sampling's best.

    The search tries `start` times powers of `factor`. `relative` turns a `given` number into the
    weight that `solve` takes.
    """

    def at(weight: float | None) -> Reconstruct:
        return lambda scan: [
            solve(scan.problem, weight or relative(float(given), scan.problem), scan.progress)
        ]

    weights, validate = {}, context.validate
    if given != "auto" or validate is None:
        return at(context.weight)
    for label in context.labels:

        def quality(weight: float, label: str = label) -> float:
            return validate(at(weight), label, f"weight {weight}")

        start, bracketed = climb(quality, start, factor)
        weights[label] = context.metrics[f"tuned_weight_{label}"] = start
        if not bracketed:
            context.notes.append(f"The best weight for {label} lies at the end of the range tried.")
    return lambda scan: at(weights[scan.label])(scan)

"""What the methods with a weight share: tuning it on the validation scans."""

from collections.abc import Callable
from statistics import geometric_mean

from torch import Tensor

from unrollkit.core.partition import Problem
from unrollkit.data.sample import Measurements
from unrollkit.progress import OnProgress
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.tv import Tv
from unrollkit.training.methods.base import Context, Reconstruct

#: Stands for a noise level that is zero, or that a stored result does not give.
_USUAL_NOISE = 0.01


def with_weight(
    solve: Callable[[Problem, float, OnProgress | None], Tensor],
    context: Context,
    given: float | str,
    start: float,
    factor: float,
    relative: Callable[[float, Problem], float] = lambda weight, problem: weight,
    noise_power: int = 0,
) -> Reconstruct:
    """`solve` at the weight that the settings give, or for `auto` at each sampling's best.

    The search tries `start` times powers of `factor`. `relative` turns a `given` number into the
    weight that `solve` takes. A tuned weight is that of a scan as noisy as the validation scans,
    and any other scan's follows its own noise to the power `noise_power`.
    """

    def at(weight: float | None, noise: float | None) -> Reconstruct:
        def reconstruct(scan: Measurements) -> list[Tensor]:
            if weight is None:
                own = relative(float(given), scan.problem)
            elif noise_power:
                own = weight * (_noise(scan) / (noise or _USUAL_NOISE)) ** noise_power
            else:
                own = weight
            return [solve(scan.problem, own, scan.progress)]

        return reconstruct

    tuned, validate = {}, context.validate
    if given != "auto" or validate is None:
        return at(context.weight, context.noise)
    for label in context.labels:
        noise = geometric_mean(map(_noise, context.scans(label))) if noise_power else None

        def quality(weight: float, label: str = label, noise: float | None = noise) -> float:
            return validate(at(weight, noise), label, f"weight {weight}")

        start, bracketed = climb(quality, start, factor)
        tuned[label], context.metrics[f"tuned_weight_{label}"] = at(start, noise), start
        context.metrics |= {f"tuned_noise_{label}": noise} if noise else {}
        if not bracketed:
            context.notes.append(f"The best weight for {label} lies at the end of the range tried.")
    return lambda scan: tuned[scan.label](scan)


def _noise(scan: Measurements) -> float:
    return Tv(scan.problem.term, scan.y, start=scan.problem.start).noise or _USUAL_NOISE

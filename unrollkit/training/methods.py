"""Each value of `method` as a function from a scan to its reconstruction."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path

from torch import Tensor

from unrollkit.data.sample import Sample
from unrollkit.errors import Unavailable
from unrollkit.methods.dpir import dpir, load_ram
from unrollkit.methods.inr import inr
from unrollkit.methods.pnp import plug_and_play
from unrollkit.methods.tv import absolute_weight, total_variation
from unrollkit.models.denoiser import Denoiser
from unrollkit.models.inference import passes
from unrollkit.models.model import load_denoiser
from unrollkit.models.problem import Problem
from unrollkit.settings.run import Settings, prerequisite
from unrollkit.training.evaluate import Method, mean_psnr
from unrollkit.training.record import MODEL_FILE, Record, trial_id

#: Where the search for a weight starts, and the factor between the weights that it tries.
_SEARCH = {"tv": (5e-4, 2.0), "pnp": (0.25, 2.0), "dpir": (1 / 0.23, 4.0)}
_FARTHEST = 10

Weighted = Callable[[Problem, float], Tensor]


def network_method(denoiser: Denoiser) -> Method:
    return lambda sample: passes(denoiser, sample.problem())


def climb(quality: Callable[[float], float], start: float, factor: float) -> tuple[float, bool]:
    """The best of the weights start·factorⁿ, and whether both its neighbours are worse.

    The two points half a step to either side of it are tried last.
    """
    at = cache(lambda n: quality(start * factor**n))
    direction = 1 if at(1) > at(0) else -1
    best = 0
    while abs(best) < _FARTHEST and at(best + direction) > at(best):
        best += direction
    if abs(best) == _FARTHEST:
        return start * factor**best, False
    towards = math.copysign(0.5, at(best + 1) - at(best - 1))
    return start * factor ** max(best, best + towards, key=at), True


def _weighted(settings: Settings, record: Record, trials: Path, device: str) -> Weighted:
    if settings.method == "tv":
        return partial(total_variation, iterations=settings.tv.iterations)
    if settings.method == "dpir":
        return partial(dpir, denoise=load_ram(settings.dpir.weights, device), options=settings.dpir)
    needed = prerequisite(settings)
    assert needed is not None
    model = trials / trial_id(needed, record.data_fingerprint) / MODEL_FILE
    if not model.is_file():
        raise Unavailable(
            "Its prior, the post-processing trial of the same settings, has no model."
        )
    denoiser = load_denoiser(model).to(device)
    return partial(plug_and_play, denoiser=denoiser, iterations=settings.pnp.iterations)


def baseline_method(
    settings: Settings,
    record: Record,
    validation: Sequence[Sample],
    trials: Path,
    poll: Callable[[], None],
) -> Method:
    """A method that needs no training. Weights set to `auto` are tuned on `validation`."""
    direct: dict[str, Method] = {
        "fdk": lambda sample: [sample.physics.fdk(sample.read("y"))],
        "rss": lambda sample: [sample.physics.rss(sample.read("y"))],
        "least_squares": lambda sample: [sample.read("start")],
        "inr": lambda sample: [inr(sample.problem(), settings.inr, settings.seed)],
    }
    if settings.method in direct:
        return direct[settings.method]
    solve = _weighted(settings, record, trials, validation[0].device)
    given = getattr(settings, settings.method).weight

    def with_weight(weight: float, sample: Sample) -> Iterable[Tensor]:
        poll()
        problem = sample.problem()
        if given != "auto" and settings.method == "tv":
            weight = absolute_weight(weight, problem)
        elif given != "auto" and settings.method == "pnp":
            weight /= problem.step.lipschitz
        return [solve(problem, weight)]

    if given != "auto":
        return partial(with_weight, given)
    weights = {}
    start, factor = _SEARCH[settings.method]
    for label in dict.fromkeys(sample.label for sample in validation):
        samples = [sample for sample in validation if sample.label == label]

        def quality(weight: float, samples: list[Sample] = samples) -> float:
            return mean_psnr(partial(with_weight, weight), samples)

        start, bracketed = climb(quality, start, factor)
        weights[label] = record.metrics[f"tuned_weight_{label}"] = start
        if not bracketed:
            record.notes.append(f"The best weight for {label} lies at the end of the range tried.")
    return lambda sample: with_weight(weights[sample.label], sample)

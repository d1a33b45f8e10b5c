"""What the methods share: their context, and tuning a weight on the validation scans."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean

from torch import Tensor

from unrollkit.data.sample import Measurements, Sample
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.tv import Tv

#: From one scan to its estimates, one for each pass. The last is the reconstruction.
Reconstruct = Callable[[Measurements], Iterable[Tensor]]
#: Stands for a noise level that is zero, or that a stored result does not give.
_USUAL_NOISE = 0.01


@dataclass
class Context:
    """What a method may use besides its settings. It reaches no test volume."""

    device: str
    #: The model file of the method's `prerequisite`.
    prior: Path | None = None
    #: The scans to tune on, and a method's mean PSNR on some of them. Its first argument names the
    #: candidate, so that a resumed trial does not score it again.
    validation: Sequence[Sample] = ()
    mean_psnr: Callable[[str, Reconstruct, list[Sample]], float] | None = None
    #: Tuning adds its results to these. With no scans to tune on, they are a finished trial's.
    metrics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def with_weight(
    solve: Callable[[Measurements, float], Tensor],
    context: Context,
    given: float | str,
    start: float,
    factor: float,
    noise_power: int = 0,
) -> Reconstruct:
    """`solve` at the weight that the settings give, or for `auto` at each sampling's best.

    The search tries `start` times powers of `factor`. A tuned weight is that of a scan as noisy as
    the validation scans, and any other scan's follows its own noise to the power `noise_power`.
    """
    if given != "auto":
        return lambda scan: [solve(scan, float(given))]
    tuned = context.metrics

    def at(weight: float, noise: float | None) -> Reconstruct:
        if not noise_power:
            return lambda scan: [solve(scan, weight)]
        usual = noise or _USUAL_NOISE
        return lambda scan: [solve(scan, weight * (_noise(scan) / usual) ** noise_power)]

    for label in dict.fromkeys(sample.label for sample in context.validation):
        scans = [sample for sample in context.validation if sample.label == label]
        # A list, as `geometric_mean` would put its own error in place of a scan's.
        noise = geometric_mean([_noise(s.measurements()) for s in scans]) if noise_power else None

        def quality(weight: float, scans: list = scans, noise: float | None = noise) -> float:
            assert context.mean_psnr is not None
            return context.mean_psnr(f"weight {weight}", at(weight, noise), scans)

        start, bracketed = climb(quality, start, factor)
        tuned[f"tuned_weight_{label}"] = start
        tuned |= {f"tuned_noise_{label}": noise} if noise else {}
        if not bracketed:
            context.notes.append(f"The best weight for {label} lies at the end of the range tried.")
    return lambda s: at(tuned[f"tuned_weight_{s.label}"], tuned.get(f"tuned_noise_{s.label}"))(s)


def _noise(scan: Measurements) -> float:
    return Tv(scan.problem.term, scan.y, start=scan.problem.start).noise or _USUAL_NOISE

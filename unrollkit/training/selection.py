"""The method that a trial ends with: as validation selects it, and as its folder keeps it."""

from dataclasses import replace
from pathlib import Path
from statistics import fmean

from unrollkit.reconstruct import inference
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.model import load
from unrollkit.reconstruct.problem import refitted
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.evaluate import Scored
from unrollkit.training.methods import build
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.record import MODEL_FILE, Record

#: The dB that a second pass must gain on validation to be worth its time, with no scan harmed.
_WORTH_A_PASS = 0.05
#: Last stages that gain less than this on validation, all together, are dropped.
_WORTH_A_STAGE = 0.01


def network_method(denoiser: Denoiser, passes: int) -> Reconstruct:
    return lambda scan: (
        refitted(denoiser.settings, scan.problem.term, scan.y, x)
        for x in inference.passes(denoiser.eval(), scan.problem, passes, scan.progress)
    )


def best_stages(
    denoiser: Denoiser, validation: list[Scored], metrics: dict[str, float]
) -> tuple[Denoiser, list[Scored]]:
    """The stages that validation keeps, and their scores there."""
    stages = list(denoiser.network.children())
    means = [fmean(one.passes[k][0] for one in validation) for k in range(len(stages))]
    kept = 1 + next(k for k, mean in enumerate(means) if mean >= max(means) - _WORTH_A_STAGE)
    metrics["stages"] = kept
    metrics |= {f"stage_{k + 1}_val_psnr": mean for k, mean in enumerate(means)}
    validation = [replace(one, passes=one.passes[:kept]) for one in validation]
    return denoiser.of_stages(stages[:kept]), validation


def best_passes(
    settings: Settings, validation: list[Scored], metrics: dict[str, float]
) -> tuple[int, list[Scored]]:
    """With `inference.passes=auto`, validation decides on the second pass."""
    asked = settings.inference.passes
    passes = 1 if asked == 1 else 2
    gains = [one.psnr - one.passes[0][0] for one in validation]
    if any(len(one.passes) > 1 for one in validation):
        metrics["second_pass_gain"] = fmean(gains)
    if asked == "auto" and (fmean(gains) < _WORTH_A_PASS or min(gains) < 0):
        passes = 1
        validation = [replace(one, passes=one.passes[:1]) for one in validation]
    if settings.uses("inference.passes"):
        metrics["passes"] = len(validation[0].passes)
    return passes, validation


def saved_method(
    settings: Settings, record: Record, folder: Path, device: str, prior: Path | None = None
) -> Reconstruct:
    """A finished trial's method: its saved network, or its weights as validation tuned them."""
    if not settings.trains:
        return build(settings, Context(device, prior, metrics=record.metrics))
    code = {"network": settings.network.factory, "start": settings.start}
    own = {key: name.load() for key, name in code.items() if isinstance(name, UserFunction)}
    denoiser, asked = load(folder / MODEL_FILE, **own)._denoiser, settings.inference.passes
    passes = denoiser.settings.inference.passes if asked == "auto" else asked
    return network_method(denoiser.to(device).under(settings), 2 if passes == 2 else 1)

"""How long a trial will take, from a few of its steps and one scan of each sampling."""

import contextlib
import copy
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

from torch import Tensor

from unrollkit.data.catalog import Catalog
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Measurements, Sample
from unrollkit.errors import Interrupted
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.model import save_denoiser
from unrollkit.settings.run import Settings
from unrollkit.training.evaluate import score_scan
from unrollkit.training.forecast import forecast
from unrollkit.training.loop import WARM_UP_STEPS, Loop, validations
from unrollkit.training.methods import build
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.selection import network_method
from unrollkit.training.stages import Stages

#: Steps, and a reconstruction, are watched for so long. The rest is extrapolated.
_SECONDS = 3.0


def time_trial(
    settings: Settings, catalog: Catalog, cache: Path, volumes: set[str], device: str
) -> tuple[float, float, float]:
    """The seconds of training, of tuning and scoring, and of scoring the external set.

    Only the `volumes` are read, whose scans are in `cache`. They are given by their `content`.
    """
    train, validation, test = (
        [
            Sample(spec)
            for spec in scan_specs(settings, catalog, cache, side, device)
            if spec.item.content in volumes
        ]
        for side in ("train", "validation", "test")
    )
    count = {side: len(catalog.side(side)) for side in ("validation", "test", "external")}
    training = tuning = 0.0

    def validate(_: str, method: Reconstruct, samples: list[Sample]) -> float:
        nonlocal tuning
        psnr, seconds = _time_scan(method, samples[0])
        tuning += seconds * count["validation"]
        return psnr

    with tempfile.TemporaryDirectory(dir=cache) as name:
        if settings.trains:
            training, denoiser = _time_steps(settings, catalog, train, device, Path(name))
            if settings.method_impl.staged:
                each = _time_stages(denoiser, train[::3], Path(name, "stages"))
                training += each * len(scan_specs(settings, catalog, cache, "train"))
                stages = [copy.deepcopy(denoiser.network) for _ in range(settings.unroll_depth)]
                denoiser = denoiser.of_stages(stages)
            method = network_method(denoiser, 1 if settings.inference.passes == 1 else 2)
        else:
            prior = Path(name, "prior")
            if needed := settings.method_impl.prerequisite(settings):  # Any weights take as long.
                save_denoiser(Denoiser(needed, test[0].channels), prior, settings.modality, 1, {})
            method = build(settings, Context(device, prior, validation, validate))
        first = _time_scan(method, validation[0])[1]
        scans = [_time_scan(method, sample)[1] for sample in test]
    volume = sum(scans)
    if settings.trains:
        checked = volume * count["validation"] if settings.validate_every else scans[0]
        # On the way, a staged model has half of its stages on average.
        training += len(validations(settings)) * checked / (1 + settings.method_impl.staged)
    scoring = tuning + max(0, first - scans[0]) + volume * (count["validation"] + count["test"])
    return training, scoring, volume * count["external"]


def _time_steps(
    settings: Settings, catalog: Catalog, scans: list[Sample], device: str, folder: Path
) -> tuple[float, Denoiser]:
    began = polled = time.perf_counter()
    forecast(settings, catalog)  # As every trial does first.
    denoiser = Denoiser(settings.replace(validate_every=settings.steps), scans[0].channels)
    loop = Loop(denoiser, scans, device, folder, [])

    def enough() -> bool:
        nonlocal polled
        polled, steady = time.perf_counter(), loop.history.durations[WARM_UP_STEPS:]
        return len(steady) > 2 and sum(steady) > _SECONDS

    with contextlib.suppress(Interrupted):
        loop.run(lambda *_: 0.0, lambda _: None, enough)
    seconds, saving = time.perf_counter() - began, time.perf_counter() - polled
    if settings.method_impl.staged:  # Its passes over the scans are timed apart.
        seconds -= loop.history.seconds - sum(loop.history.durations)
    if left := settings.steps - loop.history.step:
        rest = left * fmean(loop.history.durations[WARM_UP_STEPS:])
        saves = min(left, len(validations(settings)) + rest / max(settings.save_interval, 1e-9))
        seconds += rest + saves * saving
    return seconds, denoiser


def _time_stages(denoiser: Denoiser, scans: list[Sample], folder: Path) -> float:
    """The mean seconds of taking one training scan through all the stages."""
    stages, seconds = Stages(denoiser, scans, folder, []), 0.0
    for times in (1, denoiser.settings.unroll_depth - 1):
        began = time.perf_counter()
        stages.advance(lambda: None)
        seconds += times * (time.perf_counter() - began)
        stages.finish()
    return seconds / len(scans)


def _time_scan(method: Reconstruct, sample: Sample) -> tuple[float, float]:
    """The PSNR and the seconds. A long reconstruction is cut short, and has a stand-in's PSNR."""
    ticks: list[float] = []
    spared = 0.0

    def progress(done: int, total: int) -> None:
        nonlocal spared
        ticks.extend([time.perf_counter(), done])
        seconds, work = ticks[-2] - ticks[0], done - ticks[1]
        if seconds > _SECONDS and work > 2 and 2 * done < total:
            spared = seconds / work * (total - done)
            raise Interrupted

    def shortened(scan: Measurements) -> Iterator[Tensor]:
        try:
            yield from method(scan)
        except Interrupted:
            yield sample.read("target") / 2

    began = time.perf_counter()
    psnr = score_scan(shortened, sample, progress=progress, extra=True).psnr
    return psnr, time.perf_counter() - began + spared

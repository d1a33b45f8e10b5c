"""What preparing a run's data will cost, from sizes alone."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unrollkit.data.items import Item
from unrollkit.data.prepare import Job
from unrollkit.data.scanner import read_scanner
from unrollkit.operators.cost import ERROR_PROBES, SHARING_CALLS, fit_cost, norm_cost
from unrollkit.settings.run import Settings

#: The TV start's evaluations besides its `iterations`, and the volumes that a start holds.
#: Any other start, such as a user's, is taken to hold two.
_TV_START_CALLS = 17
_START_VOLUMES = {"least_squares": 5, "tv": 12}


@dataclass
class Preparation:
    cache_bytes: int = 0
    #: The peak of tensors in any one job.
    peak_bytes: int = 0
    #: Evaluations of AᵀA on a volume: if every geometry that may share an H does, and if none.
    fewest_calls: int = 0
    most_calls: int = 0

    def describe(self, size: Callable[[float], str]) -> str:
        calls = " to ".join(f"{n:,}" for n in sorted({self.fewest_calls, self.most_calls}))
        return (
            f"Preparing the data takes about {calls} evaluations of AᵀA, {size(self.peak_bytes)} "
            f"of tensors at its peak, and {size(self.cache_bytes)} of disk."
        )


def _pixels(settings: Settings, item: Item, views: float) -> int:
    """Those of the projections that one evaluation of AᵀA forms, if it forms any."""
    if "rays" not in settings.modality_impl.offers:
        return 0
    own = settings.data.geometry
    simulated = read_scanner(Path(own)).detector_shape if own else settings.data.detector
    return int(views) * math.prod(item.source and item.source.detector or simulated)


def _cached_numbers(settings: Settings, item: Item) -> int:
    """How many float32 numbers an item's measurements, operators and targets take on disk."""
    voxels, amounts = math.prod(item.shape), settings.modality_impl.samplings(settings).values()
    coils = item.source and item.source.coils or settings.data.coils
    if settings.modality == "cbct":
        return voxels + sum(_pixels(settings, item, views) for views in amounts)
    if settings.modality == "mri":  # At each rate, the complex k-space, maps and target.
        return voxels * (1 + 2 * (2 * coils + 1) * len(amounts))
    if settings.modality == "radial":
        # The maps, the target, two kernels of eight volumes, and each sample's values and place.
        samples = sum(settings.data.spokes) * 2 * max(item.shape)
        return voxels * (1 + 2 * (coils + 1 + 16) * len(amounts)) + (2 * coils + 4) * samples
    return voxels * (1 + len(amounts))  # As if there were as many measurements as voxels.


def preparation_cost(jobs: Iterable[Job]) -> Preparation:
    total, seen = Preparation(), set()

    def once(*key: Any) -> bool:
        new = repr(key) not in seen
        seen.add(repr(key))
        return new

    for job in {job.key: job for job in jobs}.values():
        spec, settings, item = job.spec, job.spec.settings, job.spec.item
        modality, shape = settings.modality_impl, (item.channels, *item.shape)
        volume, amount = 4 * math.prod(shape), modality.samplings(settings)[spec.label]
        if job.product == "scans":
            total.cache_bytes += 4 * _cached_numbers(settings, item)
            # A simulation holds the volume on its finer grid, at the least.
            finer = settings.data.oversampling if item.array is None and not item.measured else 1
            total.peak_bytes = max(total.peak_bytes, 4 * math.prod(item.shape) * finer**3)
            continue
        pixels = _pixels(settings, item, amount)
        start = settings.method_impl.start(settings)
        own = item.content if modality.has_coils or item.measured else shape
        operator = own, spec.label, pixels, spec.physics_fingerprint, spec.backend
        ramp = settings.start_ramp if job.product == "start" else settings.ramp
        sizes: dict[str, Any] = {
            "pixels": pixels,
            "filtered": bool(ramp),
            "matched": not spec.backend,
        }
        norm = norm_cost(shape, **sizes)
        calls, peak, spared = 1, norm.peak_bytes, 0
        if job.product == "start" and start:
            iterations = {
                "least_squares": settings.start_iterations,
                "tv": _TV_START_CALLS + settings.tv_start.iterations,
            }
            calls = iterations.get(start, 1)
            peak = max(peak, _START_VOLUMES.get(start, 2) * volume + 16 * pixels)
        if (job.product, start) != ("start", "fdk") and once("norm", operator, ramp):
            calls += norm.calls
        if job.product != "fit":
            total.cache_bytes += volume
        elif once("fit", operator, ramp, settings.cache_key("fit")):
            fit = fit_cost(
                shape, **sizes, two_sided=modality.has_coils, **settings.fit.model_dump()
            )
            calls += fit.calls + ERROR_PROBES + (SHARING_CALLS if spec.leader else 0)
            peak, spared = max(peak, fit.peak_bytes), fit.calls if spec.leader else 0
            total.cache_bytes += settings.fit.factors * volume * (1 if modality.has_coils else 2)
        total.peak_bytes = max(total.peak_bytes, peak + modality.scratch_volumes * volume)
        total.most_calls += calls
        total.fewest_calls += calls - spared
    return total

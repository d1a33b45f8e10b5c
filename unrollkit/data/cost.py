"""What preparing a run's data will cost, from sizes alone."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import Job
from unrollkit.operators.cost import ERROR_PROBES, SHARING_CALLS, fit_cost, norm_cost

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


def preparation_cost(jobs: Iterable[Job]) -> Preparation:
    total, seen = Preparation(), set()

    def once(*key: Any) -> bool:
        new = repr(key) not in seen
        seen.add(repr(key))
        return new

    for job in {job.key: job for job in jobs}.values():
        spec, settings, item = job.spec, job.spec.settings, job.spec.item
        modality, shape = simulator(settings.modality), (item.channels, *item.shape)
        volume, amount = 4 * math.prod(shape), modality.samplings(settings)[spec.label]
        if job.product == "scans":
            total.cache_bytes += 4 * modality.cached_numbers(settings, item)
            # A simulation holds the volume on its finer grid, at the least.
            finer = settings.data.oversampling if item.array is None and not item.measured else 1
            total.peak_bytes = max(total.peak_bytes, 4 * math.prod(item.shape) * finer**3)
            continue
        pixels = modality.workspace(settings, item, amount)
        start = settings.method_impl.start(settings)
        own = shape if modality.shares_operator and not item.measured else item.content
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
                shape, **sizes, two_sided=modality.two_sided, **settings.fit.model_dump()
            )
            calls += fit.calls + ERROR_PROBES + (SHARING_CALLS if spec.leader else 0)
            peak, spared = max(peak, fit.peak_bytes), fit.calls if spec.leader else 0
            total.cache_bytes += settings.fit.factors * volume * (1 if modality.two_sided else 2)
        total.peak_bytes = max(total.peak_bytes, peak + modality.scratch_volumes * volume)
        total.most_calls += calls
        total.fewest_calls += calls - spared
    return total

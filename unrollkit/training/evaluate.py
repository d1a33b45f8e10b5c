"""Score a method on validation and test scans. A method sees their measurements only."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np
from torch import Tensor

from unrollkit.data.sample import Sample
from unrollkit.files import atomic_path
from unrollkit.training.metrics import as_image, score

#: From a scan to its estimates, one for each pass. The last is the reconstruction.
Method = Callable[[Sample], Iterable[Tensor]]


@dataclass(frozen=True)
class Scored:
    label: str
    psnr: float
    ssim: float
    #: Of the first pass, where there were two.
    first_pass_psnr: float | None


def score_scan(method: Method, sample: Sample, slices: Path | None = None) -> Scored:
    """Reconstruct and score one scan, and write its central slices to `slices` if given."""
    reference = sample.region.crop(as_image(sample.read("reference")))
    scores = []
    for estimate in method(sample):
        image = sample.region.crop(as_image(estimate))
        scores.append(score(image, reference, sample.settings.protocol))
    if slices:
        _save_slices(slices, image, reference)
    return Scored(sample.label, *scores[-1], scores[0][0] if len(scores) > 1 else None)


def mean_psnr(method: Method, samples: Sequence[Sample]) -> float:
    return fmean(score_scan(method, sample).psnr for sample in samples)


def summarise(scores: Sequence[Scored]) -> dict[str, float]:
    """Means over all scans, and over those of each view count or rate."""
    values = defaultdict(list)
    for one in scores:
        for suffix in ("", f"_{one.label}"):
            values[f"psnr{suffix}"].append(one.psnr)
            values[f"ssim{suffix}"].append(one.ssim)
        if one.first_pass_psnr is not None:
            values["first_pass_psnr"].append(one.first_pass_psnr)
    return {name: fmean(numbers) for name, numbers in values.items()}


def _save_slices(path: Path, estimate: np.ndarray, reference: np.ndarray) -> None:
    arrays = {
        f"{name}_{axis}": volume.take(volume.shape[axis] // 2, axis)
        for name, volume in (("estimate", estimate), ("reference", reference))
        for axis in range(3)
    }
    window = [min(0.0, np.percentile(reference, 0.1)), np.percentile(reference, 99.9)]
    with atomic_path(path) as temporary:
        np.savez(temporary, format_version=1, window=window, **arrays)

"""Score a method on scans. A method sees their measurements only."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.data.modalities import simulator
from unrollkit.data.sample import Sample
from unrollkit.files import atomic_path, code_version, read_json, write_json
from unrollkit.progress import OnProgress
from unrollkit.settings.parts import modality_of
from unrollkit.stored.versions import VERSIONS
from unrollkit.training.methods.base import Reconstruct
from unrollkit.training.metrics import middle, score, user_scores

#: It is removed with the checkpoints.
_SCORES_FILE = "checkpoint.scores.json"
#: Called with a reconstruction and its ground truth, as they were scored.
Save = Callable[[np.ndarray, np.ndarray], None]


@dataclass(frozen=True)
class Scored:
    volume: str
    sampling: str
    #: PSNR, SSIM and the seconds taken so far, after each pass. The start's time is left out.
    passes: list[list[float]]
    #: The scores of a network's start and the user's metrics, and why any of those is missing.
    extra: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def psnr(self) -> float:
        return self.passes[-1][0]

    @property
    def ssim(self) -> float:
        return self.passes[-1][1]

    @property
    def values(self) -> dict[str, float]:
        return {"psnr": self.psnr, "ssim": self.ssim, **self.extra}

    def row(self) -> dict[str, Any]:
        # The one sampling of a user's operator has the label `measured`, and is always simulated.
        sampling = "simulated" if self.sampling == "measured" else self.sampling
        return {"volume": self.volume, "sampling": sampling, **self.values}


def as_image(volume: Tensor, sample: Sample) -> np.ndarray:
    """As the sample's modality shows it; or, for a user's operator, as that operator's does."""
    own = sample.spec.item.physics
    name = sample.settings.modality if own is None else modality_of(own)
    return simulator(name).image(volume)


def scored_image(volume: Tensor, sample: Sample) -> np.ndarray:
    """Without padding. fastMRI's benchmark scores only the middle that the file's target shows."""
    image, shown = sample.region.crop(as_image(volume, sample)), sample.spec.item.shown
    return middle(image, shown) if shown and sample.settings.protocol == "fastmri" else image


@torch.no_grad()
def score_scan(
    method: Reconstruct,
    sample: Sample,
    save: Save | None = None,
    progress: OnProgress | None = None,
    extra: bool = False,
) -> Scored:
    """Reconstruct and score one scan. `extra` adds the start's scores and the user's metrics."""
    settings = sample.settings
    scan, passes, seconds = sample.measurements(progress), [], 0.0
    reference = scored_image(sample.load("reference"), sample)
    began = time.perf_counter()
    for estimate in method(scan):
        image = scored_image(estimate, sample)
        seconds += time.perf_counter() - began
        passes.append([*score(image, reference, settings.protocol), seconds])
        began = time.perf_counter()
    if save:
        save(image, reference)
    values, notes = user_scores(settings, image, reference) if extra else ({}, [])
    if extra and settings.trains:
        start = scored_image(sample.load("start"), sample)
        values["start_psnr"], values["start_ssim"] = score(start, reference, settings.protocol)
    return Scored(sample.name, sample.label, passes, values, [f"{sample.name}: {n}" for n in notes])


class Scorer:
    """Keeps each scan's scores in the trial's folder, so that a resumed trial goes on from there.

    `poll` is called between scans and within them, and may raise to stop.
    """

    def __init__(self, folder: Path, poll: Callable[[], None]) -> None:
        self._path, self._poll = folder / _SCORES_FILE, poll
        self._scores: dict[str, Scored] = {}
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = read_json(self._path)[code_version()]
            self._scores = {key: Scored(**value) for key, value in stored.items()}

    def forget(self) -> None:
        self._scores = {}
        self._path.unlink(missing_ok=True)

    def score(
        self,
        name: str,
        method: Reconstruct,
        sample: Sample,
        save: Save | None = None,
        extra: bool = False,
    ) -> Scored:
        """`name` tells this method from the others that the trial scores."""
        key = f"{name}/{sample.name}/{sample.label}"
        if key not in self._scores:
            self._poll()
            self._scores[key] = score_scan(method, sample, save, lambda *_: self._poll(), extra)
            scores = {key: asdict(value) for key, value in self._scores.items()}
            write_json(self._path, {code_version(): scores})
        return self._scores[key]

    def mean_psnr(self, name: str, method: Reconstruct, samples: Sequence[Sample]) -> float:
        return fmean(self.score(name, method, sample).psnr for sample in samples)


def summarise(scores: Sequence[Scored]) -> dict[str, float]:
    """Means over all scans, and over those of each view count or rate.

    A user's metric that failed on any scan has no mean.
    """
    values = defaultdict(list)
    for one in scores:
        for name, value in one.values.items():
            if all(name in other.values for other in scores):
                values[name].append(value)
                if name not in ("start_psnr", "start_ssim"):
                    values[f"{name}_{one.sampling}"].append(value)
        if len(one.passes) > 1:
            values["first_pass_psnr"].append(one.passes[0][0])
    return {name: fmean(numbers) for name, numbers in values.items()}


def save_slices(path: Path, estimate: np.ndarray, reference: np.ndarray) -> None:
    """The three central slices of the first channel."""
    estimate, reference = (v.reshape(-1, *v.shape[-3:])[0] for v in (estimate, reference))
    arrays = {
        f"{name}_{axis}": volume.take(volume.shape[axis] // 2, axis)
        for name, volume in (("estimate", estimate), ("reference", reference))
        for axis in range(3)
    }
    window = [min(0.0, np.percentile(reference, 0.1)), np.percentile(reference, 99.9)]
    with atomic_path(path) as temporary:
        np.savez(temporary, format_version=VERSIONS["slices"], window=window, **arrays)

"""PSNR, SSIM and the user's metrics. The protocol moves a score by many dB, so each has a name."""

import math
import re
from collections.abc import Sequence
from dataclasses import fields
from statistics import fmean

import numpy as np
import torch
from skimage.metrics import structural_similarity

from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import UserFunction, call
from unrollkit.settings.declared import DEFAULTS
from unrollkit.settings.run import Settings
from unrollkit.training.record import Record, metric_name

_FIXED_PEAK = 0.502464
_WINDOW = 7
#: scikit-image holds over a dozen copies of what it is given, so large volumes go in slabs.
_SSIM_VOXELS = 2**24
_CROP = "the central 300/501 of each side (300³ of Walnut-CBCT)"
#: The columns of the result tables, besides the settings and the fields of a record.
_COLUMNS = re.compile(
    r"volume|sampling|label|equal|passes|parameters|voxels_seen|first_pass_psnr|second_pass_gain"
    r"|stages|file|reference_file|mlflow_run_id|(train|evaluate|reconstruct)_seconds|peak_memory_gib"
    r"|(psnr|ssim)_(\d.*|R\d.*|measured)|(start|stage|external|tuned|fit_error)_.*"
)

PROTOCOLS = {
    "volume": "PSNR and 3D SSIM of each whole volume, with the reference's maximum as the peak",
    "paper_ct": f"PSNR and 3D SSIM on {_CROP}, with the reference crop's maximum as the peak",
    "paper_ct_fixed_peak": f"PSNR and 3D SSIM on {_CROP}, clipped at 0, with {_FIXED_PEAK} as the "
    "peak",
    "calgary": "PSNR and SSIM of each slice along the first axis, without 50/256 of the slices at "
    "either end, with the two slices' joint range as the peak; mean over slices",
    "fastmri": "PSNR of each volume and SSIM averaged over its slices, on the part that a "
    "file's own reconstruction shows, with the reference's maximum there as the peak",
}


def middle(image: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """The central part of the last axes."""
    starts = [(n - side) // 2 for n, side in zip(image.shape[-len(sides) :], sides, strict=True)]
    parts = [slice(a, a + side) for a, side in zip(starts, sides, strict=True)]
    return image[tuple([slice(None)] * (image.ndim - len(sides)) + parts)]


def _psnr(estimate: np.ndarray, reference: np.ndarray, peak: float) -> float:
    error = float(np.mean(np.square(estimate - reference), dtype=np.float64))
    # Finer than float32 resolves is as good as exact, and infinity has no place in a table.
    return 10 * math.log10(peak**2 / max(error, (peak * 2**-24) ** 2))


def _ssim(estimate: np.ndarray, reference: np.ndarray, peak: float) -> float:
    if estimate.ndim == 3 and len(estimate) < _WINDOW:
        return _ssim_by_slice(estimate, reference, peak)
    if min(estimate.shape) < _WINDOW:
        raise UnrollkitError(f"SSIM needs {_WINDOW} voxels per side, got {estimate.shape}.")
    # Slabs overlap so that each window lies in exactly one of them.
    windows = len(estimate) - _WINDOW + 1
    step, total = max(1, _SSIM_VOXELS // estimate[0].size), 0.0
    for start in range(0, windows, step):
        a, b = (image[start : start + step + _WINDOW - 1] / peak for image in (estimate, reference))
        total += min(step, windows - start) / windows * structural_similarity(a, b, data_range=1)
    return float(total)


def _ssim_by_slice(estimate: np.ndarray, reference: np.ndarray, peak: float) -> float:
    return float(np.mean([_ssim(*pair, peak) for pair in zip(estimate, reference, strict=True)]))


def _calgary(estimate: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    margin = len(reference) * 50 // 256
    scores = []
    for a, b in list(zip(estimate, reference, strict=True))[margin : len(reference) - margin]:
        if peak := float(max(a.max(), b.max()) - min(a.min(), b.min())):
            scores.append((_psnr(a, b, peak), _ssim(a, b, peak)))
    psnr, ssim = np.mean(scores, axis=0)
    return float(psnr), float(ssim)


def score(estimate: np.ndarray, reference: np.ndarray, protocol: str) -> tuple[float, float]:
    """PSNR in dB and SSIM of a (z, y, x) image.

    Of (C, z, y, x), PSNR is taken over all channels together and SSIM is the channels' mean.
    """
    if not np.isfinite(estimate).all():
        raise UnrollkitError("The reconstruction holds NaN or infinite values.")
    estimate, reference = (image.reshape(-1, *image.shape[-3:]) for image in (estimate, reference))
    if protocol == "calgary":
        psnr, ssim = np.mean([*map(_calgary, estimate, reference)], axis=0).tolist()
        return psnr, ssim
    if protocol.startswith("paper_ct"):
        kept = [round(n * 300 / 501) for n in reference.shape[1:]]
        estimate, reference = middle(estimate, kept), middle(reference, kept)
    peak = float(reference.max())
    if protocol == "paper_ct_fixed_peak":
        estimate, reference, peak = estimate.clip(min=0), reference.clip(min=0), _FIXED_PEAK
    if not peak > 0:
        raise UnrollkitError(f"The reference has no positive value where {protocol} scores it.")
    measure = _ssim_by_slice if protocol == "fastmri" else _ssim
    ssim = fmean(measure(*pair, peak) for pair in zip(estimate, reference, strict=True))
    return _psnr(estimate, reference, peak), ssim


def user_scores(
    settings: Settings, estimate: np.ndarray, reference: np.ndarray
) -> tuple[dict[str, float], list[str]]:
    """The user's metrics by name, and a sentence for each that failed.

    A failure is not raised, as it would cost the training that came before it.
    """
    values, failures = {}, []
    for name in map(UserFunction.read, settings.metrics):
        pair = (torch.tensor(v.reshape(1, -1, *v.shape[-3:])) for v in (estimate, reference))
        try:
            value = float(call(name, name.load(), "metric(x, target) -> float", *pair))
            if not math.isfinite(value):
                raise ValueError(f"it returned {value}")
            values[metric_name(name)] = value
        except UnrollkitError as error:
            failures.append(str(error))
        except Exception as error:
            failures.append(f"The metric {name} failed. {type(error).__name__}: {error}")
    return values, failures


def check_metrics(settings: Settings, reference: np.ndarray) -> None:
    """Refuse a metric whose name is taken, or that fails on a noisy copy of `reference`."""
    taken = {*DEFAULTS, *(field.name for field in fields(Record))}
    for function in settings.metrics:
        if (name := metric_name(function)) in taken or _COLUMNS.fullmatch(name):
            raise UnrollkitError(f"metrics: the column {name} is taken. Rename {function}.")
        taken.add(name)
    noise = np.random.default_rng(0).random(reference.shape, np.float32)
    if failures := user_scores(settings, reference + noise * reference.max() / 20, reference)[1]:
        raise UnrollkitError(f"metrics: {failures[0]}")

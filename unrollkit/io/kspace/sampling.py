"""Which points of k-space were sampled, from its zeros or from Calgary-Campinas's mask files."""

import math
import re
from pathlib import Path

import numpy as np
from scipy import ndimage

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import existing, mapped_npy, sizes

MASK_NAME = re.compile(r"R([0-9]+)_([0-9]+)x([0-9]+)\.npy", re.IGNORECASE)


def sampled_points(values: np.ndarray) -> np.ndarray:
    """The mask (ky, kz) of (coils, x, ky, kz)."""
    peaks = np.max([np.abs(coil).max(axis=0) for coil in values], axis=0)
    mask = (peaks != 0) & ~_round_off(peaks)
    # More than four values are never all rounded to zero by chance.
    if mask.any() and math.prod(values.shape[:2]) <= 4 and _is_rounded(values):
        return np.outer(mask.any(axis=1), mask.any(axis=0))
    return mask


def _round_off(peaks: np.ndarray) -> np.ndarray:
    """Gaps that a pair of FFTs has filled: next to nothing, right beside real values."""
    faint = peaks < 3e-7 * peaks.max()
    cliffs = faint & (ndimage.maximum_filter(peaks, 3) > 1e3 * peaks)
    return faint if cliffs.mean() > 0.05 else np.zeros_like(faint)


def _is_rounded(values: np.ndarray) -> bool:
    """Whether zeros are just small values: the smallest step is then more common than they."""
    sizes = np.abs(values[0])
    sizes = sizes[..., sizes.any(axis=(0, 1))]
    smallest = sizes.min(initial=np.inf, where=sizes > 0)
    zeros = np.count_nonzero(sizes == 0)
    return bool(np.count_nonzero(sizes < 1.5 * smallest) - zeros > zeros)


def is_fully_sampled(mask: np.ndarray) -> bool:
    """Whether the samples fill a rectangle or an ellipse, perhaps cut by partial Fourier."""
    if not mask.any():
        return False
    box = mask[ndimage.find_objects(mask.astype(np.uint8))[0]]
    has_every_line = box.any(axis=0).all() and box.any(axis=1).all()
    # The points between the first and last samples of their row, or of their column.
    spans = [
        np.cumsum(box, axis) * np.flip(np.cumsum(np.flip(box, axis), axis), axis) for axis in (0, 1)
    ]
    is_filled = box.mean() > 0.7 and box.sum() > 0.99 * np.count_nonzero(spans[0] + spans[1])
    is_large = box.size * 2 >= mask.size or np.divide(box.shape, mask.shape).min() >= 0.6
    return bool(has_every_line and is_large and is_filled)


def no_target_reason(mask: np.ndarray) -> str | None:
    if is_fully_sampled(mask):
        return None
    return f"It is undersampled, to {mask.mean():.1%} of k-space, so it has no ground truth."


def sampling_notes(mask: np.ndarray) -> tuple[str, ...]:
    if mask.mean() > 0.99 or not is_fully_sampled(mask):
        return ()
    return (
        f"The {1 - mask.mean():.0%} of k-space that is empty lies at its border, as with partial "
        "Fourier, padding or an elliptical scan. It counts as fully sampled, and is zero-filled.",
    )


def check_one_mask(path: Path, values: np.ndarray, x_is_kspace: bool) -> None:
    """Planes with masks of their own would pass for fully sampled when laid over each other."""
    sampled = np.any(values, axis=0)
    shares = sampled[:, sampled.any(axis=0)].mean(axis=1)
    used = np.flatnonzero(shares)
    if x_is_kspace:
        shares = shares[used[0] : used[-1] + 1]
        if shares.min() == 0 or shares.mean() < 0.9:
            raise UnrollkitError(
                f"{path} is undersampled along its first k-space axis, which must be the fully "
                "sampled readout. If another axis is, call that one kx in a layout file's `axes`."
            )
    elif (shares[used].min() < 0.75 or shares[used].mean() < 0.95) and not _is_rounded(values):
        raise UnrollkitError(
            f"{path} is undersampled with another mask for each slice or frame. One mask is "
            "needed: keep one of them, by its index in a layout file's `axes`."
        )


def find_masks(path: Path | str) -> dict[tuple[int, int, int], Path]:
    """Calgary mask files such as R5_218x170.npy, by (rate, ny, nz).

    They may lie in the data folder or beside it, directly or in a folder whose name holds "mask"
    or "sampling". The nearest wins.
    """
    path = existing(path)
    folder = path if path.is_dir() else path.parent
    found: dict[tuple[int, int, int], Path] = {}
    for place in (folder, folder.parent):
        inner = [p for p in place.glob("*/") if re.search("mask|sampling", p.name.lower())]
        for file in (file for each in (place, *sorted(inner)) for file in sorted(each.glob("*"))):
            if match := MASK_NAME.fullmatch(file.name):
                found.setdefault((int(match[1]), int(match[2]), int(match[3])), file)
    return found


def read_masks(path: Path | str) -> np.ndarray:
    """The centred masks of one file, as bool (count, ny, nz)."""
    masks = mapped_npy(path := existing(path))
    shape = masks.shape
    if len(shape) not in (2, 3) or not np.isin(masks, (0, 1)).all():
        raise UnrollkitError(f"{path} must hold masks of 0 and 1, as (count, ny, nz).")
    named = MASK_NAME.fullmatch(path.name)
    if named and shape[-2:] != (int(named[2]), int(named[3])):
        raise UnrollkitError(f"{path} holds masks of size {sizes(shape[-2:])}, unlike its name.")
    return np.array(masks, bool).reshape(-1, *shape[-2:])

"""Which points of k-space were sampled, from where its values are zero."""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from unrollkit.errors import UnrollkitError


def sampled_points(values: np.ndarray, by_lines: bool) -> np.ndarray:
    """The mask (ky, kz) of (coils, x, ky, kz). With `by_lines`, whole lines unless it has gaps."""
    peaks = np.max([np.abs(coil).max(axis=0) for coil in values], axis=0)
    mask = (peaks != 0) & ~_round_off(peaks)
    if not by_lines or not mask.any():
        return mask
    lines = mask.any(axis=0)
    rows = np.flatnonzero(mask.any(axis=1))
    box = mask[rows[0] : rows[-1] + 1, lines]
    is_ellipse = box.mean() > 0.7 and _is_convex(mask)
    is_whole = box.mean() > 0.99 or is_ellipse
    if math.prod(values.shape[:2]) <= 4:  # More values than that are never all zero by chance.
        is_whole = is_whole or _is_rounded(values)
    is_whole = is_whole and box.any(axis=1).all()
    return np.tile(lines, (len(mask), 1)) if is_whole else mask


def _round_off(peaks: np.ndarray) -> np.ndarray:
    """Gaps that a pair of FFTs has filled: next to nothing, right beside real values."""
    faint = peaks < 3e-7 * peaks.max()
    cliffs = faint & (ndimage.maximum_filter(peaks, 3) > 1e3 * peaks)
    return faint if cliffs.mean() > 0.05 else np.zeros_like(faint)


def _is_convex(mask: np.ndarray) -> bool:
    starts = (np.diff(mask, axis=axis, prepend=False).sum(axis) for axis in (0, 1))
    return all(count.max() <= 2 for count in starts)


def _is_rounded(values: np.ndarray) -> bool:
    """Whether zeros are just small values: the smallest step is then more common than they."""
    sizes = np.abs(values[0])
    sizes = sizes[..., sizes.any(axis=(0, 1))]
    smallest = sizes.min(initial=np.inf, where=sizes > 0)
    zeros = np.count_nonzero(sizes == 0)
    return bool(np.count_nonzero(sizes < 1.5 * smallest) - zeros > zeros)


def is_fully_sampled(mask: np.ndarray) -> bool:
    """Whether the samples fill a rectangle, which allows for padding and partial Fourier."""
    if not mask.any():
        return False
    box = mask[ndimage.find_objects(mask.astype(np.uint8))[0]]
    has_every_line = box.any(axis=0).all() and box.any(axis=1).all()
    is_large = box.size * 2 >= mask.size or np.divide(box.shape, mask.shape).min() >= 0.6
    return bool(has_every_line and box.mean() > 0.99 and is_large)


def no_target_reason(mask: np.ndarray) -> str | None:
    if is_fully_sampled(mask):
        return None
    return f"It is undersampled, to {mask.mean():.1%} of k-space, so it has no ground truth."


def sampling_notes(mask: np.ndarray) -> tuple[str, ...]:
    if mask.mean() > 0.99 or not is_fully_sampled(mask):
        return ()
    return (
        f"The {1 - mask.mean():.0%} of k-space that is empty lies at its border, as with padding "
        "or partial Fourier. It counts as fully sampled, and its ground truth is zero-filled.",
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

"""From detector intensities to line integrals."""

from collections.abc import Callable
from functools import cache, reduce
from pathlib import Path

import numpy as np
from scipy import ndimage

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_finite, check_memory
from unrollkit.io.ct.defects import STARVED, dead_pixels, fill, fill_transmissions
from unrollkit.io.ct.description import Description
from unrollkit.io.ct.frames import Frames, StoredViews
from unrollkit.io.ct.repairs import MOST_ATTENUATION, WHERE, Projections
from unrollkit.progress import tracked

# A pixel whose open-beam signal is under this share of the detector's median is dead, or dim.
_DEAD_GAIN, _DIM_GAIN = 0.01, 0.2
_BLANK = (
    "are NaN, or at or below the dark level. The view is blank, or it holds line integrals: "
    "then state `values: line_integrals`."
)


def line_integrals(stored: StoredViews, given: Description, upright: Callable) -> Projections:
    """−log((I − dark) / (flat − dark)). `upright` turns images so that the axis is vertical."""
    views, is_raw = stored.views, given.values != "line_integrals"
    rows, columns = upright(np.broadcast_to(0, np.floor_divide(views.shape, given.bin))).shape
    check_memory(Path(views.names[0]), (rows, len(views), columns), 8)  # With room for a copy.
    values, levels = np.zeros((rows, len(views), columns), np.float32), np.zeros(len(views))
    dark = _mean(stored.darks) if stored.darks else np.zeros(views.shape, np.float32)
    beam = _open_beam(stored, given.air, dark) if is_raw else dark + 1
    filled, total = np.zeros(views.shape, bool), np.zeros(views.shape, np.float32)
    count, last, (repeats, in_shade) = 0, None, np.zeros((2, *views.shape), np.int32)
    zero = np.full(views.shape, is_raw) & np.isfinite(beam)
    fixed = cache(lambda: reduce(np.logical_and, (~(each > dark) for each in views.read())))
    images = tracked("Reading views", views.read(), len(views))
    for index, (name, image) in enumerate(zip(views.names, images, strict=True)):
        if not given.repairs:
            check_finite(Path(name), image[None])
        if last is None and given.values is None:
            _check_intensities(name, upright(image), given.air is None)
        ratio = (image - dark) / beam
        dead = ~np.isfinite(ratio) | (ratio <= (0 if is_raw else -np.inf))
        if 2 * (found := int(dead.sum())) > dead.size:
            if given.repairs and 2 * (index + 1 - np.count_nonzero(levels)) < len(views):
                continue
            raise UnrollkitError(f"{name}: {found / dead.size:.0%} of the pixels {_BLANK}")
        zero &= ratio <= 0
        fill_transmissions(ratio, dead, fixed) if is_raw else fill(ratio, dead)
        filled, count = filled | dead, count + found
        levels[index] = level = _air_level(ratio) if given.air == "auto" else 1.0
        ratio /= level
        if given.repairs and last is not None:
            repeats += (same := image == last)
            passed = ratio if is_raw else np.exp(-ratio.clip(-1))
            in_shade += same & (np.abs(passed - 1) > 0.05) & (passed > STARVED)
        last = image
        total += ratio
        ratio = block_means(ratio, given.bin)
        values[:, index] = upright(-np.log(ratio) if is_raw else ratio)
    if not is_raw:
        _check_line_integrals(views.names[0], values.swapaxes(0, 1))
    stuck = _stuck(repeats, in_shade, int(np.count_nonzero(levels))) & ~filled
    # Binning dilutes a dead pixel until it passes for detail of the object.
    dead = dead_pixels((-np.log(total) if is_raw else total / len(views))[None])
    dim = ~(beam > _DIM_GAIN * np.nanmedian(beam))
    masks = {"filled": filled, "stuck": stuck, "dead": dead, "dim": dim}
    masks = {name: upright(block_means(mask, given.bin) > 0) for name, mask in masks.items()}
    masks["zero"] = upright(block_means(zero, given.bin) == 1)
    scan = Projections(values, masks["filled"])
    scan.note(count, "dead, NaN or non-positive readings were filled from their neighbours")
    if given.repairs:
        scan.start(views, levels, masks)
    if given.air == "auto":
        low, high = np.sort(levels[scan.kept])[[0, -1]]
        scan.notes += (f"air: auto found levels from {low:.5g} to {high:.5g}.",)
    return scan


def _open_beam(stored: StoredViews, air: float | str | None, dark: np.ndarray) -> np.ndarray:
    """The signal without an object, NaN at dead pixels; 1 if each view finds its own."""
    if isinstance(air, str):
        return np.ones_like(dark)
    beam = (_mean(stored.flats) if stored.flats and air is None else air) - dark
    if not (typical := np.nanmedian(beam)) > 0:
        raise UnrollkitError(
            f"{stored.files[0]}: air or the flats are no brighter than the darks. Are they swapped?"
        )
    return np.where(beam > _DEAD_GAIN * typical, beam, np.nan)


def _stuck(repeats: np.ndarray, in_shade: np.ndarray, views: int) -> np.ndarray:
    """Pixels that keep their reading from view to view. In noise, a quarter of the scan tells."""
    is_noisy = np.median(repeats) < 0.03 * views and views >= 24
    needed = (0.25 if is_noisy else 0.85) * (views - 1)
    # Without noise, air and whatever is symmetric about the axis never change either.
    is_wide = not is_noisy and ndimage.binary_opening(repeats > needed, np.ones((4, 4)))
    return (in_shade > needed) & np.logical_not(is_wide) & ((repeats > needed).mean() < 0.1)


def _mean(frames: Frames) -> np.ndarray:
    return (sum(frames.read(), np.zeros(frames.shape)) / len(frames)).astype(np.float32)


def _sides_and_middle(image: np.ndarray) -> tuple[float, float, float]:
    """The mean of the darker side of an image, of its brighter side, and of its middle."""
    profile, side = image.mean(axis=0), max(1, image.shape[1] // 20)
    darker, brighter = sorted([float(profile[:side].mean()), float(profile[-side:].mean())])
    quarter = len(profile) // 4
    return darker, brighter, float(profile[quarter : len(profile) - quarter].mean())


def _has_dark_air(image: np.ndarray) -> bool:
    _, brighter, middle = _sides_and_middle(image)
    # Behind a collimator the sides are dark too, but level air lies just within them.
    left, *_, right = np.array_split(profile := image.mean(axis=0), 4)
    return brighter < 0.4 * middle and np.mean(np.r_[left, right] > 0.97 * profile.max()) <= 0.15


def _check_intensities(name: Path | str, image: np.ndarray, has_flats: bool) -> None:
    """In intensities air is bright and lies at the sides. In line integrals it is near zero."""
    image = np.where(np.isfinite(image), image, np.nanmedian(image))
    _, brighter, middle = _sides_and_middle(image)
    if 0 < image.max() < MOST_ATTENUATION:
        is_suspect = brighter < 0.9 * middle or float(np.mean(image <= 0)) > 0.02
    else:
        is_suspect = not has_flats and _has_dark_air(image)
    if is_suspect:
        raise UnrollkitError(
            f"{name} seems to hold line integrals, not intensities: its values run from "
            f"{image.min():.3g} to {image.max():.3g}, and are low where air should be. "
            f"In {WHERE}, state `values: line_integrals` (without air or flats), or else "
            "`values: intensities`."
        )


def _check_line_integrals(name: Path | str, values: np.ndarray) -> None:
    darker, _, middle = _sides_and_middle(mean := values.mean(axis=0))
    are_counts = np.median(values[0]) > MOST_ATTENUATION and not _has_dark_air(mean)
    # Transmissions are near 1 in air, which a wide hollow object's line integrals hardly are.
    if are_counts or 0.9 < darker < 1.1 and middle < 0.97 * darker:
        raise UnrollkitError(
            f"{name} seems to hold intensities, not line integrals: it reads {darker:.4g} at the "
            f"side, where air should be 0. In {WHERE}, give air or flats, and not values."
        )


def block_means(image: np.ndarray, side: int) -> np.ndarray:
    """Means over side×side blocks; the last rows and columns that fill no block are dropped."""
    if side == 1:
        return image
    rows, columns = (length // side for length in image.shape)
    blocks = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return blocks.mean(axis=(1, 3))


def _air_level(image: np.ndarray) -> float:
    """The typical value of the brightest region, taken over blocks so that noise averages out."""
    blocks = block_means(image, max(1, min(image.shape) // 32))
    return float(np.median(blocks[blocks >= 0.9 * np.percentile(blocks, 98)]))

"""Sampling masks, of whole lines or of Poisson-disc points, with a fully sampled centre."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import distance_transform_edt

from unrollkit.errors import UnrollkitError

# Samples at the edge of k-space lie 1 + _WIDENING times as far apart as those at its centre.
_WIDENING = 1.5
_SHRINK = 0.95
LEAST_LINES = 3


def as_mask(values: ArrayLike, shape: Sequence[int]) -> np.ndarray:
    """A boolean copy of a sampling mask, checked against the k-space plane `shape`."""
    mask = np.asarray(values)
    if mask.shape != tuple(shape):
        raise UnrollkitError(
            f"The mask must have the shape of the last two axes, {tuple(shape)}, got {mask.shape}"
        )
    if not np.isin(mask, (0, 1)).all():
        raise UnrollkitError("The mask must hold only 0 and 1, or be boolean")
    if not mask.any():
        raise UnrollkitError("The mask is empty: it must sample at least one point")
    return mask != 0


def centred_grid(shape: Sequence[int]) -> list[np.ndarray]:
    """Each point's offset from DC along the two axes."""
    return list(np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij"))


def whole_lines(
    acquired: np.ndarray, readout: int, rate: float, centre_radius: int, rng: np.random.Generator
) -> np.ndarray:
    """A mask of 1 / `rate` of the acquired lines along the axis `readout`, as a 2D scan has them.

    The lines within `centre_radius` of DC are kept, as far as they are two thirds of all that are.
    The others are drawn evenly, as in fastMRI's random masks.
    """
    offered = np.asarray(acquired.any(readout))
    count, offset = round(offered.sum() / rate), np.arange(len(offered)) - len(offered) // 2
    if count < LEAST_LINES:
        raise UnrollkitError(
            f"Rate {rate:g} keeps {count} of {offered.sum()} lines, and coil maps need "
            f"{LEAST_LINES}. A 2D scan is undersampled by whole lines: lower data.rates."
        )
    lines = offered & (abs(offset) <= min(centre_radius, count // 3))
    lines[rng.choice(np.flatnonzero(offered & ~lines), count - lines.sum(), replace=False)] = True
    return acquired & np.expand_dims(lines, readout)


def poisson_disc(
    shape: Sequence[int],
    rate: float,
    seed: int,
    centre_radius: float,
    acquired: ArrayLike | None = None,
) -> np.ndarray:
    """A boolean (ny, nz) mask with exactly round(acquired points / rate) samples.

    The disc of `centre_radius` around DC is sampled in full. Outside it, darts are thrown in
    random order and kept if no sample lies within an exclusion radius, which grows away from DC
    and shrinks from round to round until the count is reached.

    :param acquired: where the scan has data (default: everywhere). The rate counts only these.
    """
    if not 1 <= rate < math.inf:
        raise UnrollkitError(f"The acceleration rate must be at least 1, got {rate}")
    allowed = np.ones(shape, bool) if acquired is None else as_mask(acquired, shape)
    ky, kz = centred_grid(shape)
    mask = allowed & (np.hypot(ky, kz) <= centre_radius)
    count = round(allowed.sum() / rate)
    if mask.sum() > count:
        raise UnrollkitError(
            f"A full centre of radius {centre_radius:g} holds {mask.sum()} samples, but rate "
            f"{rate:g} allows only {count} of {shape[0]}x{shape[1]}: lower the radius or the rate"
        )
    spacing = 1 + _WIDENING * np.hypot(2 * ky / shape[0], 2 * kz / shape[1])
    generator = np.random.default_rng(seed)
    # Start a little above the radius at which discs of this spacing would give the count.
    scale = 1.2 * math.sqrt((allowed / spacing**2).sum() / max(count, 1))
    while (missing := count - int(mask.sum())) > 0:
        _throw_darts(mask, allowed, scale * spacing, missing, generator)
        scale *= _SHRINK
    return mask


def _throw_darts(
    mask: np.ndarray,
    allowed: np.ndarray,
    radius: np.ndarray,
    most: int,
    generator: np.random.Generator,
) -> None:
    """Add up to `most` samples to `mask`, each at least its `radius` from every other one."""
    reach = math.ceil(radius.max())
    stamp = np.hypot(*centred_grid((2 * reach + 1,) * 2))
    nearest = distance_transform_edt(~mask) if mask.any() else np.full(mask.shape, np.inf)
    candidates = np.argwhere(allowed & (nearest >= radius))
    nearest = np.pad(nearest, reach)
    for row, column in generator.permutation(candidates).tolist():
        if nearest[row + reach, column + reach] >= radius[row, column]:
            mask[row, column] = True
            around = nearest[row : row + len(stamp), column : column + len(stamp)]
            np.minimum(around, stamp, out=around)
            most -= 1
            if not most:
                return

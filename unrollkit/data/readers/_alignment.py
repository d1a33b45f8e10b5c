"""Where the rotation axis lies and which way it turns, from rays that were measured twice.

Near the plane of the orbit, the ray at fan angle γ in the view at β is also the ray at −γ in the
view at β + 180° − 2γ. The right offset and sense are those under which the two agree best.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_BANDS = 8
_COMPARED_VIEWS = 60
_FINEST_STEP = 0.05
# One sense must leave this much less mismatch than the other to count as the true one.
_CLEARLY_BETTER = 0.8


@dataclass(frozen=True)
class Alignment:
    """The axis's column minus the middle one, and whether the angles must be negated."""

    offset: float
    reverse: bool


def align(values: np.ndarray, angles: np.ndarray, focal_length: float) -> Alignment | None:
    """Align line integrals (rows, views, columns); None if too few rays were measured twice.

    `angles` are in degrees, and `focal_length` is the source-to-detector distance in pixels.
    """
    rows = len(values)
    centre = values[int(0.42 * rows) : rows - int(0.42 * rows)]
    bands = np.stack([b.mean(axis=0) for b in np.array_split(centre, min(_BANDS, len(centre)))])
    offset, mismatch = _best_offset(bands, angles, focal_length)
    if not np.isfinite(mismatch):
        return None
    reversed_offset, reversed_mismatch = _best_offset(bands, -angles, focal_length)
    if reversed_mismatch < _CLEARLY_BETTER * mismatch:
        return Alignment(reversed_offset, True)
    return Alignment(offset, False)


def _best_offset(bands: np.ndarray, angles: np.ndarray, focal_length: float) -> tuple[float, float]:
    """Search the middle half of the detector from coarse to fine; return offset and mismatch."""
    columns = bands.shape[-1]
    step = max(1.0, columns / 96)
    candidates = np.arange(-(columns // 4 // step), columns // 4 // step + 1) * step
    while True:
        # Slopes ignore a drifting air level; smoothing keeps noise from favouring half pixels.
        slopes = ndimage.gaussian_filter1d(bands, max(step, 2.0), order=1, mode="nearest")
        costs = [_mismatch(slopes, angles, focal_length, offset) for offset in candidates]
        best = float(candidates[np.argmin(costs)])
        if step < _FINEST_STEP:
            return best, min(costs)
        step /= 3
        candidates = best + step * np.arange(-3, 4)


def _mismatch(slopes: np.ndarray, angles: np.ndarray, focal_length: float, offset: float) -> float:
    """0 if each ray equals its twin, about 1 if they are unrelated, inf without twins."""
    views, columns = slopes.shape[1:]
    axis = (columns - 1) / 2 + offset
    column = np.arange(columns)
    column = column[np.abs(2 * axis - column - (columns - 1) / 2) < (columns - 1) / 2]
    view = np.arange(0, views, -(-views // _COMPARED_VIEWS))[:, None]
    fan = np.degrees(np.arctan((column - axis) / focal_length))
    before, after, weight, seen = _bracket(angles, angles[view] + 180 - 2 * fan)
    left, fraction = np.divmod(2 * axis - column, 1)
    left = left.astype(int)

    def mirrored(index: np.ndarray) -> np.ndarray:
        return slopes[:, index, left] * (1 - fraction) + slopes[:, index, left + 1] * fraction

    own = slopes[:, view, column][:, seen]
    twin = -(mirrored(before) * (1 - weight) + mirrored(after) * weight)[:, seen]
    energy = np.sum(own**2 + twin**2)
    if seen.mean() < 0.05 or energy == 0:
        return np.inf
    return float(np.sum((own - twin) ** 2) / energy)


def _bracket(
    angles: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The views either side of each wanted angle, the second's weight, and if both are near."""
    turn, views = np.unique(np.round(angles, 6) % 360, return_index=True)
    gaps = np.diff(turn, append=turn[0] + 360)
    below = np.searchsorted(turn, wanted % 360, side="right") - 1
    weight = (wanted - turn[below]) % 360 / gaps[below]
    near = gaps[below] <= min(3 * np.median(gaps), 30)
    return views[below], views[(below + 1) % len(turn)], weight, near

"""Where the rotation axis lies and which way it turns, from rays that were measured twice.

Near the plane of the orbit, the ray at fan angle γ in the view at β is also the ray at −γ in the
view at β + 180° − 2γ. The right offset and sense are those under which the two agree best.
The tilt comes from the mean of a full turn's views, which the axis mirrors onto itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

_BANDS = 8
_COMPARED_VIEWS = 60
_FINEST_STEP = 0.05
# One sense must leave this much less mismatch than the other to count as the true one.
_CLEARLY_BETTER = 0.8
_UNRELATED = 0.7
_MOST_TILT = 10.0


@dataclass(frozen=True)
class Alignment:
    """Where the axis lies in upright images, and whether the angles must be negated.

    It crosses row r at column: middle column + offset + tan(tilt) · (r − middle row).
    """

    offset: float
    tilt: float
    reverse: bool


def align(values: np.ndarray, angles: np.ndarray, focal_length: float) -> Alignment | None:
    """Align line integrals (rows, views, columns); None if no offset makes the twins agree.

    `angles` are in degrees, and `focal_length` is the source-to-detector distance in pixels.
    """
    rows = len(values)
    centre = values[int(0.42 * rows) : rows - int(0.42 * rows)]
    bands = np.stack([b.mean(axis=0) for b in np.array_split(centre, min(_BANDS, len(centre)))])
    given, negated = (_best_offset(bands, sign * angles, focal_length) for sign in (1, -1))
    reverse = negated[1] < _CLEARLY_BETTER * given[1]
    offset, mismatch = negated if reverse else given
    if mismatch > _UNRELATED:
        return None
    return Alignment(*_mirror_line(values, angles, offset), reverse)


def _mirror_line(values: np.ndarray, angles: np.ndarray, offset: float) -> tuple[float, float]:
    """Offset and tilt in degrees of the line about which the mean view is symmetric.

    Without a full turn, or if a tilt fits no better than none, `offset` and 0 stand.
    """
    _, views, gaps = _around(angles)
    if gaps.max() > _widest_gap(gaps):
        return offset, 0.0
    shares = np.zeros(len(angles), np.float32)
    shares[views] = (gaps + np.roll(gaps, 1)) / 720
    mean = shares @ values
    edges = ndimage.gaussian_gradient_magnitude(mean, max(1.5, mean.shape[1] / 200), mode="nearest")
    last = np.array(mean.shape)[:, None] - 1
    points = np.indices(mean.shape)[:, :: len(mean) // 100 + 1, :: mean.shape[1] // 100 + 1]
    points = points.reshape(2, -1)

    def mismatch(line: np.ndarray) -> float:
        normal = np.array([-np.sin(np.radians(line[1])), np.cos(np.radians(line[1]))])
        distance = normal @ (points - last / 2) - line[0] * normal[1]
        # Both sides are interpolated alike, so that no line is favoured for hitting pixels.
        pair = points + 0.5, points + 0.5 - 2 * normal[:, None] * (distance + normal.sum() / 2)
        own, twin = (ndimage.map_coordinates(edges, at, order=1, cval=np.nan) for at in pair)
        return float(np.nanmean((own - twin) ** 2) / np.nanmean(own**2 + twin**2))

    start = np.array([[offset, 0], [offset + 0.5, 0], [offset, 1]])
    options = {"initial_simplex": start, "xatol": 0.01}
    bounds = [(offset - 2, offset + 2), (-_MOST_TILT, _MOST_TILT)]
    best = optimize.minimize(
        mismatch, start[0], method="Nelder-Mead", bounds=bounds, options=options
    )
    if best.fun < 0.5 * mismatch(np.array([best.x[0], 0])):
        return float(best.x[0]), float(best.x[1])
    return offset, 0.0


def _best_offset(bands: np.ndarray, angles: np.ndarray, focal_length: float) -> tuple[float, float]:
    """Search the middle half of the detector from coarse to fine; return offset and mismatch."""
    columns = bands.shape[-1]
    step = max(1.0, columns / 96)
    candidates = np.arange(-(columns // 4 // step), columns // 4 // step + 1) * step
    while True:
        # Slopes ignore a drifting air level; smoothing keeps noise from favouring half pixels.
        width = max(step, 2.0, columns / 200)
        slopes = ndimage.gaussian_filter1d(bands, width, order=1, mode="nearest")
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
    turn, views, gaps = _around(angles)
    below = np.searchsorted(turn, wanted % 360, side="right") - 1
    weight = (wanted - turn[below]) % 360 / gaps[below]
    near = gaps[below] <= _widest_gap(gaps)
    return views[below], views[(below + 1) % len(turn)], weight, near


def _around(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct angles in order from 0° to 360°, their views, and the gap after each."""
    turn, views = np.unique(np.round(angles, 6) % 360, return_index=True)
    return turn, views, np.diff(turn, append=turn[0] + 360)


def _widest_gap(gaps: np.ndarray) -> float:
    """Across a wider gap, in degrees, the views count as missing."""
    return min(3 * float(np.median(gaps)), 30.0)

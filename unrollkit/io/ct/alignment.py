"""Where the rotation axis lies and which way it turns, from rays that were measured twice.

Near the plane of the orbit, the ray at fan angle γ in the view at β is also the ray at −γ in the
view at β + 180° − 2γ. The right offset and sense are those under which the two agree best.
Half a turn has few such twins or none, so there the views at its ends are extrapolated a little.
The tilt comes from the mean of a full turn's views, which the axis mirrors onto itself.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

_BANDS = 8
_COMPARED_VIEWS = 60
_FINEST_STEP = 0.05
# The other sense must leave at most this share of the mismatch to count as the true one:
# where most rays have twins, and where few do.
_CLEARLY_BETTER = 0.8
_FAR_BETTER = 0.3
# A mismatch below this is rounding.
_GOOD = 1e-5
# Above this one, the axis may lie outside the middle half of the detector.
_POOR = 0.2
_FEW_TWINS = 0.1
_UNRELATED = 0.7
_MOST_TILT = 10.0


class Alignment(NamedTuple):
    """Where the axis lies in upright images, and whether the angles must be negated.

    It crosses row r at column: middle column + offset + tan(tilt) · (r − middle row).
    """

    offset: float
    tilt: float
    reverse: bool = False
    #: Whether the views rule out that it lies within a pixel of the middle column.
    is_off_middle: bool = False


class _Fit(NamedTuple):
    #: 0 if each ray equals its twin, about 1 if they are unrelated, inf without twins.
    mismatch: float
    #: The mean squared difference, which unlike the mismatch does not favour rays with contrast.
    error: float
    offset: float


def align(values: np.ndarray, angles: np.ndarray, focal_length: float) -> Alignment | None:
    """Align line integrals (rows, views, columns); None if no offset makes the twins agree.

    `angles` are in degrees, and `focal_length` is the source-to-detector distance in pixels: inf
    for a parallel beam, in which the sense does not show.
    """
    rows, _, columns = values.shape
    is_parallel, gaps = np.isinf(focal_length), _around(angles)[2]
    centre = values if is_parallel else values[int(0.42 * rows) : rows - int(0.42 * rows)]
    bands = np.stack([b.mean(axis=0) for b in np.array_split(centre, min(_BANDS, len(centre)))])
    is_full = gaps.max() <= _widest_gap(gaps)

    def search(reach: int) -> list[_Fit]:
        signs = (1,) if is_parallel else (1, -1)
        return [_best_offset(bands, sign * angles, focal_length, reach) for sign in signs]

    fits, needed = search(columns // 4), _CLEARLY_BETTER if gaps.max() < 100 else _FAR_BETTER
    if is_full and (min(fits).mismatch > _POOR or abs(min(fits).offset) > columns // 4 - 1):
        wide = search(max(columns // 4, int(0.45 * columns) - 2))
        if min(wide).mismatch < 0.5 * min(fits).mismatch:
            fits = wide
    middle = min(_best_offset(bands, sign * angles, focal_length, 0) for sign in (1, -1))
    is_off = abs(min(fits).offset) > 1 and 3 * min(fits).mismatch + 0.03 < min(middle.mismatch, 1)
    if is_full and abs(min(fits).offset) > columns / 5:
        # Smoothing bends the slopes at a border, so cut the overlap out with one on each side.
        shift = round(2 * min(fits).offset)
        bands = bands[..., max(shift, 0) : columns + min(shift, 0)]
        fits = [fit._replace(offset=fit.offset + shift / 2) for fit in search(1)]
        needed = _FAR_BETTER
    given, negated = fits[0], fits[-1]
    reverse = bool(
        _GOOD < given.mismatch < np.inf
        and negated.mismatch < needed * given.mismatch
        and negated.error < needed * given.error
    )
    best = negated if reverse else given
    if best.mismatch > _UNRELATED:
        return None
    can_tilt = is_full and rows >= _BANDS
    offset, tilt = _mirror_line(values, angles, best.offset) if can_tilt else (best.offset, 0.0)
    return Alignment(offset, tilt, reverse, is_off)


def _mirror_line(values: np.ndarray, angles: np.ndarray, offset: float) -> tuple[float, float]:
    """Offset and tilt in degrees of the line about which the mean view is symmetric.

    If a tilt fits no better than none, `offset` and 0 stand.
    """
    _, views, gaps = _around(angles)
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


def _best_offset(bands: np.ndarray, angles: np.ndarray, focal_length: float, reach: int) -> _Fit:
    """Search up to `reach` pixels from the middle of the detector, from coarse to fine."""
    columns = bands.shape[-1]
    fan = np.degrees(np.arctan(np.linspace(-0.5, 0.5, 21) * columns / focal_length))
    twins = angles[:, None] + 180 - 2 * fan
    beyond, views, least_width = 0.0, np.arange(len(angles)), max(2.0, columns / 200)
    if _bracket(angles, twins, beyond)[3].mean() < _FEW_TWINS:
        beyond = 1.5
        views = np.flatnonzero(_bracket(angles, twins, beyond)[3].any(axis=1))
        if not len(views):
            return _Fit(np.inf, np.inf, 0.0)
        # Extrapolation holds only for details coarser than they move in a step.
        least_width = max(least_width, np.radians(np.median(_around(angles)[2])) * columns / 3)
    views = views[:: -(-len(views) // _COMPARED_VIEWS)]
    step = max(1.0, columns / 96)
    candidates = np.arange(-(reach // step), reach // step + 1) * step
    while True:
        # Slopes ignore a drifting air level; smoothing keeps noise from favouring half pixels.
        slopes = ndimage.gaussian_filter1d(bands, max(step, least_width), order=1, mode="nearest")
        best = min(_fit(slopes, angles, focal_length, at, views, beyond) for at in candidates)
        if step < _FINEST_STEP or not reach:
            return best
        step /= 3
        candidates = best.offset + step * np.arange(-3, 4)


def _fit(
    slopes: np.ndarray,
    angles: np.ndarray,
    focal_length: float,
    offset: float,
    views: np.ndarray,
    beyond: float,
) -> _Fit:
    """How well the rays of some views agree with their twins, if the axis is at `offset`."""
    columns = slopes.shape[2]
    axis = (columns - 1) / 2 + offset
    column = np.arange(columns)
    column = column[np.abs(2 * axis - column - (columns - 1) / 2) < (columns - 1) / 2]
    fan = np.degrees(np.arctan((column - axis) / focal_length))
    before, after, weight, seen = _bracket(angles, angles[views, None] + 180 - 2 * fan, beyond)
    left, fraction = np.divmod(2 * axis - column, 1)
    left = left.astype(int)

    def mirrored(index: np.ndarray) -> np.ndarray:
        return slopes[:, index, left] * (1 - fraction) + slopes[:, index, left + 1] * fraction

    own = slopes[:, views[:, None], column][:, seen]
    twin = -(mirrored(before) * (1 - weight) + mirrored(after) * weight)[:, seen]
    energy, error = np.sum(own**2 + twin**2), np.sum((own - twin) ** 2)
    if energy == 0 or seen.mean() < 0.05:
        return _Fit(np.inf, np.inf, float(offset))
    return _Fit(float(error / energy), float(error / own.size), float(offset))


def _bracket(
    angles: np.ndarray, wanted: np.ndarray, beyond: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Two views for each wanted angle, the second's weight, and whether both are near.

    They lie either side of it, unless it is up to `beyond` steps off the end of an arc.
    """
    turn, views, gaps = _around(angles)
    below = np.searchsorted(turn, wanted % 360, side="right") - 1
    past, near = (wanted - turn[below]) % 360, gaps <= _widest_gap(gaps)
    if beyond:
        earlier, later = (below - 1) % len(turn), (below + 1) % len(turn)
        at_end = ~near[below] & (past < beyond * gaps[earlier]) & near[earlier]
        at_start = ~near[below] & (gaps[below] - past < beyond * gaps[later]) & near[later]
        past = np.select([at_end, at_start], [past + gaps[earlier], past - gaps[below]], past)
        below = np.select([at_end, at_start], [earlier, later], below)
    return views[below], views[(below + 1) % len(turn)], past / gaps[below], near[below]


def _around(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct angles in order from 0° to 360°, their views, and the gap after each."""
    turn, views = np.unique(np.round(angles, 6) % 360, return_index=True)
    return turn, views, np.diff(turn, append=turn[0] + 360)


def _widest_gap(gaps: np.ndarray) -> float:
    """Across a wider gap, in degrees, the views count as missing."""
    return min(3 * float(np.median(gaps)), 30.0)

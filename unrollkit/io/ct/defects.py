"""Detector pixels that are wrong in every view, as masks (rows, columns).

They are found in `runs`: mean line integrals (runs, rows, columns) of successive runs of views.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

_WIDEST, _WIDEST_BAND = 3, 6
#: Line integrals: under this is air, and over that under a seventh of the beam gets through.
_AIR, _OPAQUE = 0.15, 2.0
#: The share of the beam under which a reading is next to nothing.
STARVED = 0.015
_RING = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c]).T[..., None]


def around(image: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices (2, pixels) of a mask, and each pixel's eight neighbours, the lowest first."""
    at = np.array(np.divmod(np.flatnonzero(where), image.shape[1]))
    last = np.array(image.shape)[:, None, None] - 1
    ring = np.abs(last - np.abs(last - at[:, None] - _RING)).clip(0, last)
    return at, np.sort(image[*ring], axis=0)


def fill_transmissions(image: np.ndarray, bad: np.ndarray, fixed: Callable[[], np.ndarray]) -> None:
    """As `fill`, but zeros behind something dense stay dark.

    They lie beside next to nothing, or in a patch that moves: `fixed` gives those of every view.
    """
    if not (zero := bad & (image <= 0)).any():
        return fill(image, bad)
    at, ring = around(np.where(bad, np.inf, image), zero)
    fill(image, bad)
    starved = ring[0] < STARVED
    image[*at[:, starved]] = ring[0, starved]
    if (zero[1:, 1:] & zero[1:, :-1] & zero[:-1, 1:] & zero[:-1, :-1]).any():
        patches = ndimage.binary_opening(zero, np.ones((2, 2)))
        moving = ndimage.binary_propagation(patches & ~fixed(), mask=patches)
        image[moving] = min(STARVED, image.min())
    return None


def fill(images: np.ndarray, bad: np.ndarray) -> None:
    """Interpolate the `bad` pixels of images (..., rows, columns) along their row and column."""
    if not bad.any() or bad.all():
        return
    at, good = np.array(np.divmod(np.flatnonzero(bad), bad.shape[1])), np.pad(~bad, _WIDEST)
    total, weight = np.zeros((*images.shape[:-2], at.shape[1]), np.float32), np.zeros(at.shape[1])
    for direction in np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])[..., None]:
        seeking = np.ones(at.shape[1], bool)
        for step in range(1, _WIDEST + 1):
            hit = seeking & good[tuple(at + step * direction + _WIDEST)]
            total[..., hit] += images[..., *(at[:, hit] + step * direction)] / step
            weight[hit] += 1 / step
            seeking &= ~hit
    if (deep := weight == 0).any():
        nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
        total[..., deep], weight[deep] = images[..., *nearest[:, *at[:, deep]]], 1
    images[..., *at] = total / weight.astype(np.float32)


def dead_pixels(runs: np.ndarray) -> np.ndarray:
    """Single pixels that read next to nothing, for a part of the scan or all of it."""
    darkest = runs.max(axis=0)
    ring = np.arange(9).reshape(3, 3) != 4
    found = darkest > ndimage.maximum_filter(darkest, footprint=ring, mode="mirror") + _OPAQUE
    at, near = around(darkest, found)
    # A bead that circles the axis closely darkens a neighbour in another run.
    found[*at] = darkest[*at] - near[7] > 2 * (near[7] - near[4])
    return found


def dark_patches(runs: np.ndarray) -> np.ndarray:
    """Narrow regions that read next to nothing in every run, with a cliff all round them."""
    least = runs.min(axis=0)
    if not (dark := least > -np.log(STARVED)).any():
        return dark
    is_soft = ndimage.maximum_filter(least * ~dark, 3) > least - _OPAQUE
    is_wide = ndimage.minimum_filter(dark, max(8, dark.shape[1] // 8))
    return dark & ~ndimage.binary_propagation(dark & (is_soft | is_wide), mask=dark)


def bumps(runs: np.ndarray, least: float = 0.04, is_band: bool = False) -> np.ndarray:
    """A few pixels of a row that are offset from both sides alike, in every run.

    A band may be wider, and each of its pixels may have an offset of its own.
    """
    found, padded, jumps = np.zeros(runs.shape[1:], bool), _padded(runs), _jumps(runs.mean(axis=0))
    size = np.abs(jumps)
    # The usual jump, overall and nearby, stands for the noise and the object's own detail.
    row, first = np.nonzero(size > max(least, 6 * np.median(size[::4])))
    near = sliding_window_view(np.pad(size, [(2, 2), (7, 7)], "reflect"), (5, 15))[row, first]
    is_clear = size[row, first] > 8 * np.median(near.reshape(-1, 75), axis=1)
    for width in range(1, (_WIDEST_BAND if is_band else _WIDEST) + 1):
        r, c = (index[is_clear & (first + width < jumps.shape[1])] for index in (row, first))
        rise, fall = jumps[r, c], -jumps[r, c + width]
        inside = np.stack([padded[:, r, c + 1 + k] for k in range(width)])
        offsets = inside - (padded[:, r, c] + padded[:, r, c + width + 1]) / 2
        hit = (np.abs(fall / rise - 1.1) < 0.5) & (offsets / rise > 0.3).all(axis=(0, 1))
        if is_band:
            levels = jumps[r, c + np.arange(width + 1)[:, None]].cumsum(axis=0)
            lowest = np.abs(levels[:-1]).min(axis=0)
            is_closed = (np.abs(levels[-1]) < 0.3 * lowest) & (lowest > least)
            # The edges of a rod near the axis waver from run to run.
            edges = _jumps(runs)[:, r, [c, c + width]]
            is_still = (np.abs(edges - [rise, -fall]) < 0.4 * np.abs([rise, fall])).all(axis=(0, 1))
            hit = hit & (width <= _WIDEST) | is_closed & is_still
        hit &= (rise > 0) | (c > 0) & (c + width < len(found[0]))  # Not a last pixel of air.
        found[r[hit], c[hit] + np.arange(width)[:, None]] = True
    return found


def weak_lines(runs: np.ndarray, share: float, is_band: bool = False) -> np.ndarray:
    """Columns that are offset from their neighbours over this share of their length."""
    some = runs[:, :: runs.shape[1] // 32 + 1]
    profiles = np.median(_jumps(some), axis=1, keepdims=True).cumsum(axis=2)[..., :-1]
    columns = bumps(profiles, 0.02, is_band)[0] & (runs.shape[1] >= 8)
    mean, filled = some.mean(axis=0), some.mean(axis=0)
    fill(filled, np.broadcast_to(columns, mean.shape))
    usual = np.median(mean - filled, axis=0)
    columns &= ((mean - filled) * usual > usual**2 / 2).mean(axis=0) >= share
    return np.broadcast_to(columns, runs.shape[1:])


def collimator(runs: np.ndarray, dim: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shadows at the detector's border with air further in: a collimator's, and those in doubt.

    No turning object can cast one at a side, but a plate can across the first or last rows.
    """
    least = runs.min(axis=0) + _OPAQUE * dim
    sides, ends, plate = np.zeros((3, *dim.shape), bool)
    for image, mask in ((least, sides), (least.T, ends.T)):
        for flip in (1, -1):
            outer = image[:, ::flip][:, : image.shape[1] // 4 + 1]
            shaded = np.logical_and.accumulate(outer > _AIR, axis=1)
            is_edge = ~shaded[:, -1:] & (
                outer[:, :1] > np.maximum(0.5, 8 * outer.min(axis=1, keepdims=True))
            )
            mask[:, ::flip][:, : outer.shape[1]] |= shaded & is_edge
    if sides.any():  # The same edge, in rows where the object hides the air.
        sides |= sides.any(axis=0) & (least > np.median(least[sides]) * 0.8)
    across = ends.any(axis=1) & (least.min(axis=1) > _AIR)
    for rows in ndimage.find_objects(ndimage.label(across)[0]):
        is_opaque = least[rows].min(axis=1).max() > _OPAQUE
        (sides if dim[rows].mean() > 0.5 else plate)[rows] |= is_opaque
    # In a half fan, a slim object lies at the border and leaves all else empty.
    return sides & (np.array_split(runs, 3, axis=2)[1] > _AIR / 2).any(), plate


def axis_columns(geometry: ConeBeamGeometry) -> np.ndarray:
    """The column at which the rotation axis crosses each row."""
    nz, ny, nx = geometry.volume_shape
    axis = np.array([(z, (ny - 1) / 2, (nx - 1) / 2, 1) for z in (0, nz)]).T
    points = geometry.projection_matrices() @ axis
    rows, columns = np.mean(points[:, :2] / points[:, 2:], axis=0)
    return np.polyval(np.polyfit(rows, columns, 1), range(geometry.detector_shape[0]))


def edge_on(geometry: ConeBeamGeometry) -> np.ndarray:
    """The rows that see a wide sheet as a line. Elsewhere the cone spreads its shadow."""
    (rows, columns), (source, centre, u, v) = (
        geometry.detector_shape,
        geometry.vectors[0].reshape(4, 3),
    )
    rays = centre - source + np.c_[np.arange(rows) - (rows - 1) / 2] * v
    spread = np.abs(rays[:, 2]) / np.linalg.norm(rays, axis=1) * columns * np.linalg.norm(u)
    return np.c_[spread < (_WIDEST + 1) * np.linalg.norm(v)]


def mirrored(mean: np.ndarray, suspects: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The suspects with a twin across the rotation axis, as of a wire on it or a tube about it."""
    relief = -np.diff(_jumps(mean))
    row, column = np.nonzero(suspects)
    groups = ndimage.label(suspects)[0][row, column]
    own = np.bincount(groups, relief[row, column])
    exact = 2 * axis[row] - column
    twin = np.rint(exact).astype(int) + np.arange(-1, 2)[:, None]
    seen = relief[row, twin.clip(0, mean.shape[1] - 1)] * (twin >= 0) * (twin < mean.shape[1])
    # What lies on an axis between two pixels shows in both, so neither is its own twin.
    seen *= (twin != column) | (np.abs(exact - column) < 0.9)
    has_twin = np.any([np.bincount(groups, each) * own > 0.3 * own**2 for each in seen], axis=0)
    spared = np.zeros_like(suspects)
    spared[row, column] = has_twin[groups]
    return spared


def _jumps(images: np.ndarray) -> np.ndarray:
    """The steps into each column and out of the last, less the local slope."""
    steps = np.diff(_padded(images))
    return steps - ndimage.median_filter(steps, (1,) * (steps.ndim - 1) + (5,), mode="mirror")


def _padded(images: np.ndarray) -> np.ndarray:
    return np.concatenate([images[..., 1:2], images, images[..., -2:-1]], axis=-1)

"""A volume large enough to explain the measurements.

An iterative method must put what the rays crossed somewhere. If the object goes on beyond the
volume, that is its outer voxels. So it works on a larger volume, which is then cropped.
"""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from unrollkit.operators.arrays import has_values
from unrollkit.operators.box import Box, as_shape
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.orbit import Orbit, upright
from unrollkit.operators.cone_beam.overhang import find_overhang
from unrollkit.operators.cone_beam.projector import as_views
from unrollkit.operators.cone_beam.silhouette import Silhouettes

#: Under this share of the usual peak, a ray has crossed only air.
_AIR = 0.1
#: The larger volume has at most this many times the voxels, or else at most `_SMALL` voxels.
_MOST_GROWTH = 4
_SMALL = 128**3
_PROBES = 20


def enclosing(geometry: ConeBeamGeometry, y: Tensor) -> tuple[ConeBeamGeometry, Box] | None:
    """The scan on a volume that holds all that the rays through the given one cross.

    `y` is (B, 1, rows, views, cols). The new volume has the same centre and voxels, and the box is
    the given volume within it. None if the measurements fit an object within the given volume.
    """
    if not has_values(y):
        return None
    turned, y = upright(geometry, as_views(y, geometry))
    needed = np.max([_margins(turned, scan[0]) for scan in y], axis=0)
    shape = np.array(geometry.volume_shape)
    most = max(_MOST_GROWTH * shape.prod(), _SMALL)
    while (shape + 2 * needed).prod() > most:
        needed[(needed / shape).argmax()] -= 1
    if not needed.any():
        return None
    grown = replace(geometry, volume_shape=as_shape(shape + 2 * needed, "volume_shape"))
    return grown, Box(as_shape(needed, "origin", least=0), geometry.volume_shape)


def _margins(geometry: ConeBeamGeometry, y: Tensor) -> np.ndarray:
    """The voxels to add at both ends of each axis, to hold what no view shows as air."""
    seen = Silhouettes(geometry, y)
    low, high = seen.bounds(_AIR)
    last = np.array(geometry.detector_shape) - 1
    cut_low, cut_high = low < seen.block - 0.5, high > last - seen.block + 0.5
    unseen = (cut_low | cut_high).any(axis=0) & ~seen.sees_volume()
    if not unseen.any() and not _sticks_out(seen, low, high):
        return np.zeros(3, int)

    orbit = Orbit(geometry)
    overhang = find_overhang(seen, orbit)
    beyond = np.array([[np.inf, 1.0 + (overhang.width if overhang else 0)]] * 2)
    if orbit.is_shifted:
        beyond[orbit.reach().argmin(), 1] += np.ptp(orbit.reach())
    low = np.where(cut_low, -beyond[0], low - seen.block)
    high = np.where(cut_high, last + beyond[1], high + seen.block)
    # Above and below the rows of a view, the object is no wider than it is in any view.
    widest = np.array([-np.inf, low[:, 1].min()]), np.array([np.inf, high[:, 1].max()])

    shape = np.array(geometry.volume_shape)
    # Each axis is probed evenly within the volume, and in growing steps from its faces on.
    steps = np.geomspace(1, 2 * max(*shape, 64), _PROBES + 1)
    axes = [np.r_[-steps[:-1], np.linspace(0, n - 1, _PROBES), n - 1 + steps[:-1]] for n in shape]
    points = np.stack([*np.meshgrid(*axes, indexing="ij"), np.ones((3 * _PROBES,) * 3)])
    points = points.reshape(4, -1)
    crossed = np.zeros(points.shape[1], bool)
    views = zip(seen.geometry.projection_matrices(), low, high, *seen.volume_bounds(), strict=True)
    for matrix, first, final, volume_first, volume_final in views:
        row, col, depth = matrix @ points
        pixels = np.stack([row, col], axis=1) / np.maximum(depth, 1e-9)[:, None]
        in_rows = np.abs(pixels[:, 0] - last[0] / 2) < last[0] / 2 + 0.5
        crossed |= _within(
            pixels, np.maximum(volume_first, -0.5), np.minimum(volume_final, last + 0.5)
        )
        kept = (depth > 0) & np.where(
            in_rows, _within(pixels, first, final), _within(pixels, *widest)
        )
        points, crossed = points[:, kept], crossed[kept]
    outside = np.maximum(-points[:3, crossed], points[:3, crossed] - shape[:, None] + 1)
    furthest = outside.max(axis=1, initial=0)
    # The object ends before the next probe.
    return np.where(furthest > 0.5, np.ceil(furthest * steps[1]), 0).astype(int)


def _within(pixels: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.all((pixels > low) & (pixels < high), axis=1)


def _sticks_out(seen: Silhouettes, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether rays that miss the volume, or cross only its empty rim, show an object."""

    def views_beyond(radius: float) -> np.ndarray:
        first, final = seen.volume_bounds(radius)
        return np.any((low < first) | (high > final), axis=1)

    radius = _radius(seen) / seen.geometry.voxel_size
    return bool(views_beyond(math.inf).any() or views_beyond(radius).mean() > 0.25)


def _radius(seen: Silhouettes) -> float:
    """How far from the z axis even a faint part of the object can lie."""
    low, high = seen.bounds(_AIR / 4)
    source, centre, u, v = seen.geometry.vectors.reshape(-1, 4, 3)[..., :2].swapaxes(0, 1)
    turn = np.sort(np.arctan2(*(centre - source).T))
    gap = np.diff(turn, append=turn[0] + 2 * np.pi).max()
    if gap > np.pi / 2 or not np.isfinite(low).all():
        return math.inf
    middle = (np.array(seen.geometry.detector_shape) - 1) / 2
    ends = low - seen.block - middle, high + seen.block - middle
    rays = np.array([centre - source + a[:, :1] * v + b[:, 1:] * u for a in ends for b in ends])
    moments = np.abs(source[:, 0] * rays[..., 1] - source[:, 1] * rays[..., 0])
    return float((moments / (np.linalg.norm(rays, axis=2) + 1e-30)).max() / np.cos(gap / 2))

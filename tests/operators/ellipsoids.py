"""Objects of ellipsoids with closed-form projections, in numpy alone.

An object is rows of centre (x, y, z), half-axes (x, y, z) and attenuation, in mm and 1/mm.
"""

import numpy as np

_INSERTS = [
    [5.0, 2.0, 2.0, 3.0, 3.0, 3.0, 0.03],
    [-3.0, -5.0, -1.0, 2.0, 2.5, 3.0, 0.02],
    [-4.0, 4.0, -3.0, 2.5, 2.0, 2.0, -0.015],
]
BODY = 0.03


def body(x=12.0, y=10.0, z=7.0, at=(0.7, -0.4, 0.2)):
    """An ellipsoid with three inserts, which no flip or swap of axes leaves unchanged."""
    return np.array([[*at, x, y, z, BODY], *_INSERTS])


def voxelise(objects, shape, voxel_size):
    """The object on a grid (z, y, x) centred on the origin, each voxel a mean of 27 points."""
    z, y, x = np.ix_(*((np.arange(3 * n) - (3 * n - 1) / 2) * voxel_size / 3 for n in shape))
    fine = sum(
        value * (((x - cx) / a) ** 2 + ((y - cy) / b) ** 2 + ((z - cz) / c) ** 2 < 1)
        for cx, cy, cz, a, b, c, value in objects
    )
    return fine.reshape(shape[0], 3, shape[1], 3, shape[2], 3).mean((1, 3, 5))


def project(objects, vectors, shape, parallel=False):
    """(views, rows, cols). Parallel rays all run from the source towards the origin."""
    source, centre, u, v = np.reshape(vectors, (-1, 4, 1, 1, 3)).swapaxes(0, 1)
    row, col = (np.arange(n) - (n - 1) / 2 for n in shape)
    pixels = centre + col[:, None] * u + row[:, None, None] * v
    rays = -source if parallel else pixels - source
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for *place, value in objects:
        start, along = (pixels - place[:3]) / place[3:], rays / place[3:]
        a, b, c = (along**2).sum(-1), (start * along).sum(-1), (start**2).sum(-1) - 1
        total = total + 2 * value * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total


def orbit(angles, offset=0.0, near=90.0, far=150.0, pixel=1.5, rise=0.0, incline=0.0):
    """The convention of docs/ct_scans.md, written out; the axis is `offset` columns off centre."""
    b, t = np.radians(angles)[:, None], np.radians(incline)
    x, y, z = np.eye(3)
    across, level = np.cos(b) * x + np.sin(b) * y, np.cos(b) * y - np.sin(b) * x
    ahead, up = np.cos(t) * level + np.sin(t) * z, np.cos(t) * z - np.sin(t) * level
    source = np.linspace(-rise / 2, rise / 2, len(b))[:, None] * z - near * ahead
    centre = source + far * ahead - offset * pixel * across
    return np.hstack([source, centre, pixel * across, pixel * up])


def error(volume, objects, voxel_size, radius=12.0):
    """The relative error of a volume (..., z, y, x), within `radius` of the axis."""
    volume = np.asarray(volume).reshape(volume.shape[-3:])
    truth = voxelise(objects, volume.shape, voxel_size)
    y, x = np.ix_(*((np.arange(n) - (n - 1) / 2) * voxel_size for n in volume.shape[1:]))
    inside = np.hypot(x, y) < radius
    return np.linalg.norm((volume - truth)[:, inside]) / np.linalg.norm(truth[:, inside])

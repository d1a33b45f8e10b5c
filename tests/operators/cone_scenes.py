"""Scans and objects with closed-form projections, written without the package's own geometry."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

# Gaussians, as (height, centre (x, y, z), width). No flip or swap of axes leaves them unchanged.
BLOBS = ((1.0, (2.0, -1.2, 0.9), 1.3), (0.5, (-2.2, 1.0, -0.8), 1.2))


def circle(views=12, **changes):
    settings = {
        "volume_shape": (28, 32, 36),
        "voxel_size": 0.4,
        "source_to_axis": 40.0,
        "source_to_detector": 70.0,
        "pixel_size": 0.6,
        "detector_shape": (44, 56),
    }
    return ConeBeamGeometry.circular(views, **settings | changes)


def with_vectors(geometry, vectors):
    vectors = np.reshape(vectors, (-1, 12))
    return ConeBeamGeometry(
        vectors, geometry.detector_shape, geometry.volume_shape, geometry.voxel_size
    )


def rotated(geometry, *degrees):
    matrix = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return with_vectors(geometry, geometry.vectors.reshape(-1, 3) @ matrix.T)


def askew(geometry):
    """The orbit tilted and moved, the detector shifted, rolled and slanted, its pixels oblong."""
    source, centre, u, v = rotated(geometry, 6, -4, 0).vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    offset, slant = np.array([0.5, -0.3, 0.2]), 0.001 * (centre - source)
    centre = centre + 2.3 * u - 1.4 * v
    vectors = [source + offset, centre + offset, u + 0.1 * v + slant, 1.1 * (v - 0.1 * u)]
    return with_vectors(geometry, np.hstack(vectors))


def voxel_centres(geometry):
    z, y, x = ((np.arange(n) - (n - 1) / 2) * geometry.voxel_size for n in geometry.volume_shape)
    return np.stack(np.broadcast_arrays(x, y[:, None], z[:, None, None]), axis=-1)


def rays(vectors, detector_shape):
    """The sources (views, 1, 3) and the unit rays (rows, views, cols, 3)."""
    source, centre, u, v = vectors.reshape(-1, 4, 1, 3).swapaxes(0, 1)
    row, col = (np.arange(n) - (n - 1) / 2 for n in detector_shape)
    direction = centre + col[:, None] * u + row[:, None, None, None] * v - source
    return source, direction / np.linalg.norm(direction, axis=-1, keepdims=True)


def blob_volume(geometry):
    points = voxel_centres(geometry)
    return batch(sum(h * np.exp(-((points - at) ** 2).sum(-1) / (2 * w**2)) for h, at, w in BLOBS))


def blob_integrals(geometry):
    source, direction = rays(geometry.vectors, geometry.detector_shape)
    total = 0
    for height, at, width in BLOBS:
        miss = (np.cross(at - source, direction) ** 2).sum(-1)
        total = total + height * width * np.sqrt(2 * np.pi) * np.exp(-miss / (2 * width**2))
    return batch(total)


def batch(array):
    return torch.tensor(array, dtype=torch.float32)[None, None]


def noise(shape, seed=0, count=1):
    return torch.randn(count, 1, *shape, generator=torch.Generator().manual_seed(seed))


def error(estimate, reference):
    assert estimate.shape == reference.shape
    return float((estimate - reference).norm() / reference.norm())

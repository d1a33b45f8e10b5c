import numpy as np
import pytest

from tests.operators.cone_scenes import askew, circle, rays, voxel_centres
from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry


def test_a_circular_scan_starts_below_y_and_turns_anticlockwise():
    expected = [
        [0, -40, 0, 0, 30, 0, 0.6, 0, 0, 0, 0, 0.6],
        [40, 0, 0, -30, 0, 0, 0, 0.6, 0, 0, 0, 0.6],
    ]
    np.testing.assert_allclose(circle(4).select([0, 1]).vectors, expected, atol=1e-12)
    np.testing.assert_allclose(circle([0, 90]).vectors, expected, atol=1e-12)


def test_projection_matrices_find_the_pixel_behind_a_voxel():
    geometry = askew(circle(5))
    voxel = (20, 3, 29)
    for vector, matrix in zip(geometry.vectors, geometry.projection_matrices(), strict=True):
        row, col, w = matrix @ (*voxel, 1)
        source, centre, u, v = vector.reshape(4, 3)
        pixel = centre + (col / w - 27.5) * u + (row / w - 21.5) * v
        np.testing.assert_allclose(source + w * (pixel - source), voxel_centres(geometry)[voxel])


def test_a_geometry_keeps_its_own_vectors():
    vectors = circle(3).vectors.copy()
    geometry = ConeBeamGeometry(vectors, (2, 2), (4, 4, 4), 1)
    before = rays(geometry.vectors, (2, 2))[1]
    vectors[:] = 0
    np.testing.assert_array_equal(rays(geometry.vectors, (2, 2))[1], before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vectors": np.ones((12, 3))}, r"\(views, 12\).*\(12, 3\)"),
        ({"vectors": np.ones((0, 12))}, r"\(0, 12\)"),
        ({"vectors": "scan.geom"}, r"\(views, 12\)"),
        ({"vectors": np.full((2, 12), np.nan)}, "NaN"),
        ({"vectors": [[0, -9, 0, 0, 9, 0, 1, 0, 0, 2, 0, 0]]}, "View 0 .* degenerate"),
        ({"detector_shape": (4, 0)}, "detector_shape"),
        ({"detector_shape": 4}, "detector_shape"),
        ({"volume_shape": (4, 4)}, "volume_shape"),
        ({"voxel_size": -1}, "voxel_size"),
        ({"voxel_size": (1, 1, 2)}, "voxel_size must be one"),
    ],
)
def test_bad_geometries_are_refused(change, message):
    good = {"vectors": circle(2).vectors, "detector_shape": (4, 4), "volume_shape": (4, 4, 4)}
    with pytest.raises(UnrollkitError, match=message):
        ConeBeamGeometry(**good | change)


def test_bad_views_are_refused():
    with pytest.raises(UnrollkitError, match="positive count"):
        circle(0)
    with pytest.raises(UnrollkitError, match="from 3 views"):
        circle(3).select([3])

"""FDK and iterative methods where the detector or the volume holds only a part of the object."""

import numpy as np
import pytest
import torch

from tests.operators.ellipsoids import BODY, body, error, orbit, project, voxelise
from unrollkit.data.scanner import refined
from unrollkit.data.simulate import add_noise, scanner
from unrollkit.operators.cone_beam.field import enclosing
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.solvers import conjugate_gradient

ANGLES = np.arange(3, 363, 7.5)
VOLUME, VOXEL = (18, 32, 32), 0.9


def measure(objects, vectors, detector=(20, 32), volume=VOLUME):
    y = torch.tensor(project(objects, vectors, detector).swapaxes(0, 1), dtype=torch.float32)
    return ConeBeamGeometry(vectors, detector, volume, VOXEL), y[None, None]


# Where the detector sees all of `body()`, the error is 0.073.
@pytest.mark.parametrize(
    ("objects", "offset", "columns"),
    [
        pytest.param(body(), 6.3, 20, id="half fan"),
        pytest.param(body(), -7, 20, id="half fan, other side"),
        pytest.param(body(14, 14), 3, 32, id="slightly shifted"),
        pytest.param(body(20, 17), 6, 20, id="half fan and too wide"),
        pytest.param(body(20, 20), 0, 32, id="too wide"),
        pytest.param(body(35, 8), 0, 32, id="too wide in some views"),
        pytest.param(body(19, 19, at=(6, 2, 0)), 0, 32, id="off centre"),
    ],
)
@pytest.mark.parametrize("sense", [1, -1])
def test_fdk_makes_up_for_what_the_sides_cut_off(objects, offset, columns, sense):
    geometry, y = measure(objects, orbit(sense * ANGLES, offset), (20, columns))
    assert error(ConeBeam(geometry).fdk(y), objects, VOXEL) < 0.1


@pytest.mark.parametrize("order", [np.r_[:6, 9:12, 6:9], np.r_[:12]], ids=["turned", "upright"])
def test_a_mirrored_half_fan(order):
    vectors = (orbit(ANGLES, 6) * np.repeat([1, 1, -1, 1], 3))[:, order]
    geometry, y = measure(body(), vectors, (20, 20))
    assert error(ConeBeam(geometry).fdk(y), body(), VOXEL) < 0.1


def test_each_scan_of_a_batch_is_treated_alone_and_has_a_gradient():
    geometry, wide = measure(body(20, 20), orbit(ANGLES[::4]))
    narrow, ct = measure(body(), orbit(ANGLES[::4]))[1], ConeBeam(geometry)
    both = torch.cat([wide, narrow]).requires_grad_()
    x = ct.fdk(both)
    torch.testing.assert_close(x.detach(), torch.cat([ct.fdk(wide), ct.fdk(narrow)]))
    x.square().sum().backward()
    assert both.grad.isfinite().all() and both.grad[0].any()


@pytest.mark.parametrize("seed", range(12))
def test_simulated_scans_are_neither_continued_nor_enlarged(seed):
    rng = np.random.default_rng(seed)
    shape, detector = tuple(rng.integers(4, 24, 3).tolist()), tuple(rng.integers(8, 40, 2).tolist())
    views, finer = int(rng.choice([2, 5, 12, 30])), 1 + seed % 2
    ct, x = scanner(shape, detector, views), torch.ones([n * finer for n in shape])
    if seed % 3:  # A column through both end faces.
        x *= torch.tensor(voxelise(body(3, 4, 99)[:1], x.shape, 1 / finer) > 0)
    sharp = ConeBeam(refined(ct.geometry, finer)).A(x[None, None])
    binned = torch.nn.functional.avg_pool3d(sharp, (finer, 1, finer))
    y = add_noise(binned, rng.choice([0, 0.01, 0.3]), rng)
    assert enclosing(ct.geometry, y) is None
    # Only the plain filter is odd: no continuation starts from negative values.
    assert ct.fdk(-y).equal(-ct.fdk(y))


@pytest.mark.parametrize(
    ("objects", "vectors", "detector"),
    [
        pytest.param(body(), orbit(ANGLES), (20, 32), id="ordinary"),
        pytest.param(body(), orbit(ANGLES, 6.3), (20, 20), id="half fan"),
        pytest.param(body(), orbit(np.arange(0, 1080, 20), rise=24), (8, 32), id="helix"),
        pytest.param(body(), orbit(ANGLES, incline=30), (32, 32), id="laminography"),
    ],
)
def test_an_object_within_the_volume_needs_no_larger_one(objects, vectors, detector):
    assert enclosing(*measure(objects, vectors, detector)) is None


@pytest.mark.parametrize(
    ("objects", "detector", "least", "most"),
    [
        pytest.param(body(z=99), (24, 32), (4, 0, 0), (6, 0, 0), id="long"),
        pytest.param(body(7, 7, 12), (40, 60), (2, 0, 0), (6, 0, 0), id="long, large detector"),
        pytest.param(body(22, 11), (20, 32), (0, 0, 9), (0, 0, 13), id="wide"),
        pytest.param(body(22, 11), (20, 70), (0, 0, 9), (0, 0, 13), id="wide, large detector"),
    ],
)
def test_least_squares_on_the_larger_volume_piles_nothing_up(objects, detector, least, most):
    geometry, y = measure(objects, orbit(ANGLES), detector)
    grown, box = enclosing(geometry, y)
    assert all(a <= n <= b for a, n, b in zip(least, box.origin, most, strict=True)), box
    assert grown.volume_shape == tuple(n + 2 * o for n, o in zip(VOLUME, box.origin, strict=True))

    def solve(scan):
        right = (ct := ConeBeam(scan)).A_adjoint(y)
        return conjugate_gradient(ct.A_adjoint_A, right, torch.zeros_like(right), 10)[0, 0].numpy()

    faces = np.isclose(voxelise(objects, VOLUME, VOXEL), BODY)
    faces[1:-1, 1:-1, 1:-1] = False
    assert solve(geometry)[faces].mean() > 1.3 * BODY
    assert box.crop(solve(grown))[faces].mean() == pytest.approx(BODY, rel=0.08)


def test_the_larger_volume_is_bounded():
    geometry, y = measure(body(80, 80, 99), orbit(ANGLES[::4], near=200, far=333), (16, 32))
    fine = ConeBeamGeometry(geometry.vectors, (16, 32), (90, 160, 160), VOXEL / 5)
    growth = np.prod(enclosing(fine, y)[0].volume_shape) / np.prod(fine.volume_shape)
    assert 3.5 < growth <= 4


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "angles", [np.arange(0, 180, 4), np.arange(0, 181, 4), np.arange(0, 360, 8)]
)
def test_a_parallel_beam(angles):
    sizes = {"volume_shape": VOLUME, "voxel_size": VOXEL, "detector_shape": (18, 32)}
    ct = ConeBeam(ConeBeamGeometry.parallel(angles, pixel_size=VOXEL, **sizes))
    exact = project(body(), orbit(angles, far=90, pixel=VOXEL), (18, 32), parallel=True)
    y = torch.tensor(exact.swapaxes(0, 1), dtype=torch.float32)[None, None]
    assert error(ct.fdk(y), body(), VOXEL) < 0.09


def test_the_far_source_projects_along_the_axes_as_sums_do():
    x = torch.rand(1, 1, 2, 400, 400, generator=torch.Generator().manual_seed(0))
    sizes = {"volume_shape": (2, 400, 400), "voxel_size": 1e-3, "detector_shape": (2, 400)}
    y = ConeBeam(ConeBeamGeometry.parallel(2, pixel_size=1e-3, **sizes)).A(x)[0, 0]
    sums = 1e-3 * torch.stack([x[0, 0].sum(1), x[0, 0].sum(2)], dim=1)
    assert (y - sums).norm() < 2e-3 * sums.norm()

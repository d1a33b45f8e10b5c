import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.ndimage import map_coordinates
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.operators.cone_scenes import (
    askew,
    batch,
    blob_integrals,
    blob_volume,
    circle,
    error,
    noise,
    rays,
    rotated,
)
from unrollkit.data import simulate
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.physics import ConeBeam

SCANS = {
    "circle": circle(8),
    "askew": askew(circle(7)),
    "all axes dominate": rotated(circle(7), 50, 35, 10),
    "wide cone": circle(5, source_to_axis=14, source_to_detector=20, pixel_size=1.0),
}
AWKWARD = {
    "rays at exactly 45°": circle(8, detector_shape=(45, 57)),
    "source inside": circle(5, source_to_axis=3, source_to_detector=9),
    "detector at the axis": circle(5, source_to_detector=40),
    "small detector": askew(circle(5, detector_shape=(5, 9))),
    "coarse pixels": circle(5, pixel_size=3.0, detector_shape=(9, 11)),
}
EVERY = SCANS | AWKWARD


@pytest.mark.parametrize("name", SCANS)
def test_projections_are_the_analytic_line_integrals(name):
    geometry = SCANS[name]
    assert error(ConeBeam(geometry).A(blob_volume(geometry)), blob_integrals(geometry)) < 0.015


@pytest.mark.parametrize("name", SCANS | {"source inside": None})
def test_each_ray_is_josephs_sum_to_the_edges_of_the_volume(name):
    geometry = rotated(EVERY[name], 0.3, 0.2, 0.1).select([1, 3])  # no ties at 45°
    x = noise(geometry.volume_shape)
    y = ConeBeam(geometry).A(x)[0, 0]
    sources, directions = rays(geometry.vectors, geometry.detector_shape)
    for row, view, col in np.random.default_rng(0).integers(y.shape, size=(300, 3)):
        start = sources[view, 0, ::-1] / 0.4 + (np.array(geometry.volume_shape) - 1) / 2
        direction = directions[row, view, col, ::-1]
        axis = np.abs(direction).argmax()
        t = (np.arange(geometry.volume_shape[axis]) - start[axis]) / direction[axis]
        points = start[:, None] + direction[:, None] * t[t >= 0]
        samples = map_coordinates(x[0, 0].numpy(), points, order=1, mode="grid-constant")
        expected = samples.sum() * 0.4 / abs(direction[axis])
        assert float(y[row, view, col]) == pytest.approx(expected, abs=2e-4)


def test_central_slice_matches_astras_fan_beam_projector():
    astra = pytest.importorskip("astra")
    geometry = circle(9, volume_shape=(9, 32, 36), detector_shape=(5, 56))
    x = blob_volume(geometry)
    x[..., 8:14, 20:30] += 0.5
    volume = astra.create_vol_geom(32, 36, -7.2, 7.2, -6.4, 6.4)
    fan = astra.create_proj_geom("fanflat_vec", 56, geometry.vectors[:, [0, 1, 3, 4, 6, 7]])
    projector = astra.create_projector("line_fanflat", fan, volume)
    stored, expected = astra.create_sino(x[0, 0, 4].flip(0).numpy(), projector)  # y falls in 2D
    astra.data2d.delete(stored)
    astra.projector.delete(projector)
    assert error(ConeBeam(geometry).A(x)[0, 0, 2], torch.tensor(expected)) < 0.03


@pytest.mark.parametrize("name", EVERY)
def test_adjointness_with_signed_inputs(name):
    ct = ConeBeam(EVERY[name])
    for physics in (ct, ct.restrict(Box((10, 3, 12), (8, 17, 9)))):
        x, y = noise(physics.volume_shape, 1, 2), noise(ct.geometry.projection_shape, 2, 2)
        left = (physics.A(x).double() * y).sum()
        right = (physics.A_adjoint(y).double() * x).sum()
        assert abs(left - right) < 1e-4 * abs(left)


def test_the_adjoint_of_large_planes_agrees_with_its_thin_slabs():
    ct = simulate.scanner((170, 200, 37), (60, 70), 7)
    y = noise(ct.geometry.projection_shape, 1, 2)
    slabs = [ct.restrict(Box((z, 0, 0), (34, 200, 37))).A_adjoint(y) for z in range(0, 170, 34)]
    whole = ct.A_adjoint(y)
    assert whole.dist(torch.cat(slabs, 2)) < 1e-4 * whole.norm()


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(
    "box",
    [
        Box((9, 2, 13), (8, 16, 20)),
        Box((0, 0, 0), (3, 5, 4)),
        Box((14, 0, 0), (1, 32, 36)),
        Box((27, 31, 35), (1, 1, 1)),
    ],
    ids=["inner", "corner", "slice", "voxel"],
)
def test_a_box_equals_the_zero_padded_volume(name, box):
    ct = ConeBeam(EVERY[name])
    part, patch = ct.restrict(box), noise(box.shape, count=2)
    padded, y = box.embed(patch, ct.volume_shape), noise(ct.geometry.projection_shape)
    for ours, expected in (
        (part.A(patch), ct.A(padded)),
        (part.A_adjoint(y), box.crop(ct.A_adjoint(y))),
        (part.A_adjoint_A(patch), box.crop(ct.A_adjoint(ct.A(padded)))),
        (part.filtered_normal(patch), box.crop(ct.A_adjoint(ct.ramp(ct.A(padded))))),
    ):
        torch.testing.assert_close(ours, expected, rtol=0, atol=1e-4 * float(expected.abs().max()))


def test_a_box_of_a_volume_too_large_to_hold_stays_small():
    scan = circle(volume_shape=(4000,) * 3, voxel_size=0.004, pixel_size=0.007)
    huge = type(scan)(scan.vectors, (6000, 6000), scan.volume_shape, scan.voxel_size)
    box = Box((2000, 700, 3000), (8, 16, 16))
    assert max(huge.window(box)[0].detector_shape) < 40
    assert ConeBeam(huge).restrict(box).A_adjoint_A(torch.ones(1, 1, 8, 16, 16)).min() > 0


def test_each_direction_is_the_others_backward_pass():
    ct = ConeBeam(SCANS["askew"])
    for physics in (ct, ct.restrict(Box((4, 5, 6), (8, 9, 10)))):
        x = noise(physics.volume_shape, 1).requires_grad_()
        y = noise(ct.geometry.projection_shape, 2).requires_grad_()
        v = noise(physics.volume_shape, 3)
        for output, source, weights, expected in (
            (physics.A(x), x, y, physics.A_adjoint(y)),
            (physics.A_adjoint(y), y, x, physics.A(x)),
            (physics.filtered_normal(x), x, v, physics.filtered_normal(v)),
        ):
            assert error(torch.autograd.grad(output, source, weights)[0], expected.detach()) < 1e-5


@pytest.mark.parametrize("cols", [1, 2, 37])
def test_ramp_is_the_positive_definite_ram_lak_matrix(cols):
    lags = np.arange(1, cols)
    matrix = toeplitz(np.r_[0.25, np.where(lags % 2, -1 / (np.pi * lags) ** 2, 0)])
    y = noise((3, 4, cols))
    ours = ConeBeam(circle(4, detector_shape=(3, cols))).ramp(y)
    assert error(ours, batch(y[0, 0].numpy() @ matrix)) < 1e-5
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_results_are_the_same_bits_on_any_number_of_threads():
    ct = ConeBeam(rotated(circle(40), 30, 20, 0))
    x, y = noise(ct.volume_shape), noise(ct.geometry.projection_shape)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append((ct.A(x), ct.A_adjoint(y)))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))


def test_autocast_and_strided_input_change_nothing():
    ct = ConeBeam(SCANS["circle"])
    x = noise(ct.volume_shape).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        ours = ct.filtered_normal(x.mT.contiguous().mT)
    assert ours.dtype == torch.float32
    assert torch.equal(ours, ct.filtered_normal(x.float()))


@pytest.mark.parametrize("context", [lambda: torch.device("meta"), FakeTensorMode])
def test_dry_runs_give_the_right_shapes(context):
    ct = ConeBeam(SCANS["askew"])
    with context():
        part = ct.restrict(Box((1, 2, 3), (4, 5, 6)))
        patch = torch.zeros(2, 1, 4, 5, 6, requires_grad=True)
        y = part.A(part.filtered_normal(patch))
        (part.A_adjoint(y).sum() + ct.fdk(y).sum()).backward()
        assert ct.fdk(y.detach()).shape == ct.A_adjoint(y).shape == (2, 1, 28, 32, 36)
    assert y.shape == (2, 1, 44, 7, 56)
    assert patch.grad.shape == patch.shape
    assert ct.ramp(noise((44, 7, 56))).isfinite().all()  # nothing fake was cached


def test_arrays_rebuild_the_operator(tmp_path):
    ct = ConeBeam(SCANS["askew"])
    np.savez(tmp_path / "ct.npz", **ct.to_arrays())
    again = ConeBeam.from_arrays(np.load(tmp_path / "ct.npz"))
    x = noise(ct.volume_shape)
    assert torch.equal(again.A(x), ct.A(x))
    assert again.fingerprint() == ct.fingerprint()
    others = circle(7), circle(7, voxel_size=0.5), circle(7, detector_shape=(56, 44))
    assert len({ct.fingerprint(), *(ConeBeam(g).fingerprint() for g in others)}) == 4


def test_wrong_inputs_are_named():
    ct = ConeBeam(circle(8))
    with pytest.raises(UnrollkitError, match=r"28, 32, 36\), got .* \(28, 32, 36\)"):
        ct.A(torch.zeros(28, 32, 36))
    for method in (ct.A_adjoint, ct.fdk, ct.ramp, ct.restrict(Box((0, 0, 0), (2, 2, 2))).A_adjoint):
        with pytest.raises(UnrollkitError, match="rows, views, cols"):
            method(torch.zeros(1, 1, 8, 44, 56))
    with pytest.raises(UnrollkitError, match="ndarray"):
        ct.A(np.zeros((1, 1, 28, 32, 36)))
    with pytest.raises(UnrollkitError, match="outside"):
        ct.restrict(Box((21, 0, 0), (8, 8, 8)))

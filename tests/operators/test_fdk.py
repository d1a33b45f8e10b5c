import numpy as np
import pytest
import torch

import unrollkit as uk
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
    voxel_centres,
    with_vectors,
)
from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.physics import ConeBeam

UNEVEN = np.random.default_rng(0).permutation(np.r_[0:120:2, 120:360:7.5])
SQUARE = circle(48, detector_shape=(56, 56))
SCANS = {
    "circle": circle(48),
    "clockwise": circle(-np.arange(48) * 7.5),
    "first view repeated": circle(np.arange(49) * 7.5),
    "uneven and shuffled": circle(UNEVEN),
    "askew": askew(circle(48)),
    "axis along x": rotated(circle(48), 0, 90, 0),
    "columns along the axis": with_vectors(SQUARE, SQUARE.vectors[:, np.r_[:6, 9:12, 6:9]]),
    "mirrored detector": with_vectors(SQUARE, SQUARE.vectors * np.repeat([1, 1, -1, 1], 3)),
    "fine pixels": circle(48, pixel_size=0.25, detector_shape=(100, 130)),
}


def reconstruct(geometry):
    return ConeBeam(geometry).fdk(blob_integrals(geometry))


def scale(estimate, reference):
    return float((estimate * reference).sum() / reference.square().sum())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", SCANS)
def test_fdk_of_analytic_projections_is_the_object(name):
    estimate, truth = reconstruct(SCANS[name]), blob_volume(SCANS[name])
    assert error(estimate, truth) < 0.04
    assert scale(estimate, truth) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(("pixel", "side"), [(0.25, 130), (0.6, 56), (1.2, 28)])
def test_a_ball_comes_back_at_its_density(pixel, side):
    geometry = askew(circle(48, pixel_size=pixel, detector_shape=(side, side)))
    centre = np.array([1.0, -0.5, 0.3])
    source, direction = rays(geometry.vectors, geometry.detector_shape)
    miss = (np.cross(centre - source, direction) ** 2).sum(-1)
    x = ConeBeam(geometry).fdk(batch(0.04 * 2 * np.sqrt(np.maximum(16 - miss, 0))))[0, 0].numpy()
    radius = np.linalg.norm(voxel_centres(geometry) - centre, axis=-1)
    assert x[radius < 2.5].mean() == pytest.approx(0.04, rel=0.01)
    assert abs(x[radius > 5.5].mean()) < 0.04 * 0.01


def test_pixels_finer_than_voxels_are_averaged_not_skipped():
    fine = SCANS["fine pixels"]
    coarse = circle(48, pixel_size=0.75, detector_shape=(33, 43))
    y = noise(fine.projection_shape)
    binned = y[..., :99, :, :129].reshape(1, 1, 33, 3, 48, 43, 3).mean((3, 6))
    assert ConeBeam(fine).fdk(y).std() < 2.5 * ConeBeam(coarse).fdk(binned).std()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_short_scan_is_true_to_scale(sense):
    geometry = circle(sense * np.arange(250, 475, 3))
    estimate, truth = reconstruct(geometry), blob_volume(geometry)
    assert error(estimate[:, :, 13:15], truth[:, :, 13:15]) < 0.025  # exact only in this plane
    assert scale(estimate, truth) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("arc", [120, 180])
def test_too_short_an_arc_is_refused_as_a_result_and_taken_as_a_start(arc):
    ct = ConeBeam(circle(np.arange(0, arc, 10)))
    y = blob_integrals(ct.geometry)
    for ask in (lambda: ct.fdk(y), lambda: uk.reconstruct(uk.Scan(y, ct), "fdk")):
        with pytest.raises(UnrollkitError, match=f"cover {arc}°.*here 207°"):
            ask()
    box = uk.Box((0, 0, 0), ct.volume_shape)
    part = uk.partition(y, ct, box, blob_volume(ct.geometry), start="fdk")
    assert part.physics.start.equal(ct.fdk(y, any_arc=True))


def test_a_helix_is_refused():
    vectors = circle(np.arange(0, 720, 30)).vectors.copy()
    vectors[:, [2, 5]] += np.linspace(-5, 5, 24)[:, None]
    with pytest.raises(UnrollkitError, match="along the rotation axis"):
        reconstruct(with_vectors(circle(), vectors))


def test_laminography_is_refused():
    vectors = circle().vectors.copy()
    vectors[:, [2, 5]] += -20, 15
    with pytest.raises(UnrollkitError, match="inclined by 27°"):
        reconstruct(with_vectors(circle(), vectors))


@pytest.mark.parametrize("views", [1, 2, 3, [10, 10]])
def test_very_few_views_give_finite_values(views):
    x = ConeBeam(circle(views)).fdk(blob_integrals(circle(views)), any_arc=True)
    assert x.isfinite().all()
    assert x.max() > 0


def test_the_differentiable_path_agrees_with_the_fast_one():
    ct = ConeBeam(askew(circle(10, detector_shape=(20, 30))))
    y = noise(ct.geometry.projection_shape, count=2).requires_grad_()
    weights = noise(ct.volume_shape, 1, count=2)
    with torch.autocast("cpu", torch.bfloat16):
        x = ct.fdk(y)
    assert error(x.detach(), ct.fdk(y.detach())) < 1e-4
    (gradient,) = torch.autograd.grad(x, y, weights)
    step = noise(ct.geometry.projection_shape, 2, count=2)
    expected = float((ct.fdk(step) * weights).sum())
    assert float((gradient * step).sum()) == pytest.approx(expected, rel=1e-3)

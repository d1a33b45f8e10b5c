"""The operators on a GPU, against closed forms and the CPU."""

import numpy as np
import pytest
import torch
from deepinv.physics import Blur

import unrollkit as uk
from tests.operators.cone_scenes import (
    askew,
    blob_integrals,
    blob_volume,
    circle,
    error,
    noise,
    rotated,
)
from unrollkit.operators.cone_beam import backends
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.cone_beam.target import ground_truth
from unrollkit.operators.mri.coils import estimate_coil_maps, gridded_coil_maps
from unrollkit.operators.tv_prox import TvProx

pytestmark = pytest.mark.gpu
BOX = uk.Box((9, 2, 13), (8, 16, 20))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(("backend", "most"), [("astra", 0.06), ("triton", 1e-5)])
def test_a_projector_passes_its_check(gpu, backend, most):
    if gpu == "cpu" or not backends.installed(backend):
        pytest.skip(f"needs {backend} on a GPU")
    assert max(check_gpu_projector(gpu, backend).values()) < most


def test_line_integrals_gradients_and_fdk(gpu):
    geometry = askew(circle(48))
    ct, x = uk.ConeBeam(geometry), blob_volume(geometry).to(gpu).requires_grad_()
    y = ct.A(x)
    assert error(y.detach().cpu(), blob_integrals(geometry)) < 0.02
    (gradient,) = torch.autograd.grad(y, x, y.detach())
    assert error(gradient.cpu(), ct.A_adjoint(y.detach().cpu())) < 1e-5
    assert error(ct.fdk(y.detach()).cpu(), ct.fdk(y.detach().cpu())) < 1e-3


@pytest.mark.parametrize("turn", [(0, 0, 0), (50, 35, 10)], ids=["upright", "all axes dominate"])
def test_the_default_pair_is_the_cpus_on_noise(gpu, turn):
    ct = uk.ConeBeam(askew(rotated(circle(8), *turn)))
    x, y = noise(ct.volume_shape, 1, 2), noise(ct.geometry.projection_shape, 2, 2)
    assert error(ct.A(x.to(gpu)).cpu(), ct.A(x)) < 1e-5
    assert error(ct.A_adjoint(y.to(gpu)).cpu(), ct.A_adjoint(y)) < 1e-5


def test_a_box_equals_the_zero_padded_volume(gpu):
    geometry = askew(circle())
    ct, patch = uk.ConeBeam(geometry), BOX.crop(blob_volume(geometry)).to(gpu)
    expected = BOX.crop(ct.filtered_normal(BOX.embed(patch, ct.volume_shape)))
    assert error(ct.restrict(BOX).filtered_normal(patch), expected) < 1e-4


def test_a_measured_scans_target(gpu):
    geometry = circle(48)
    y = blob_integrals(geometry).float()
    assert error(ground_truth(geometry, y.to(gpu)).cpu(), ground_truth(geometry, y)) < 1e-3


@pytest.mark.parametrize(("channels", "non_negative"), [(1, True), (2, False)])
def test_tvs_proximal_step(gpu, channels, non_negative):
    v = torch.randn(1, channels, 9, 21, 70)
    ours, cpus = (TvProx(x, 0.3, non_negative)(x).cpu() for x in (v.to(gpu), v))
    assert error(ours, cpus) < 1e-5


def test_cartesian_mri_and_its_coil_maps(gpu):
    mask = torch.rand(24, 20) < 0.4
    mask[6:18, 4:16] = True
    mri = uk.CartesianMRI(mask, torch.randn(3, 4, 24, 20, dtype=torch.cfloat))
    part, patch = mri.restrict(uk.Box((1, 4, 3), (2, 3, 4))), torch.randn(1, 2, 2, 3, 4)
    assert error(part.A(patch.to(gpu)).cpu(), part.A(patch)) < 1e-5
    assert error(part.A_adjoint_A(patch.to(gpu)).cpu(), part.A_adjoint_A(patch)) < 1e-5
    kspace = torch.randn(3, 4, 24, 20, dtype=torch.cfloat) * mask
    maps = estimate_coil_maps(kspace.to(gpu), mask).cpu()
    torch.testing.assert_close(maps, estimate_coil_maps(kspace, mask), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("shape", "dims"), [((6, 8, 10), 3), ((3, 8, 7), 2)])
def test_non_cartesian_mri_and_its_coil_maps(gpu, shape, dims):
    pytest.importorskip("finufft")
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (300, dims)) * shape[-dims:]
    mri = uk.NonCartesianMRI(points, torch.randn(3, *shape, dtype=torch.cfloat))
    x = torch.randn(1, 2, *shape)
    y = mri.A(x.to(gpu))
    assert error(mri.A_adjoint(y).cpu(), mri.A_adjoint_A(x)) < 1e-4
    kspace = torch.complex(*y[0])
    ours, cpus = (gridded_coil_maps(k, points, shape, 3).cpu() for k in (kspace, kspace.cpu()))
    torch.testing.assert_close(ours, cpus, atol=1e-3, rtol=0)


def test_the_fit_recovers_a_blur(gpu):
    blur = Blur(torch.rand(1, 1, 3, 3, 5), padding="circular").to(gpu)
    x = torch.randn(1, 1, 8, 12, 10, device=gpu)
    assert error(uk.fit_normal(blur, x.shape[1:])(x), blur.A_adjoint_A(x)) < 0.01

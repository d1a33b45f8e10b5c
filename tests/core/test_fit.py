import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from deepinv.physics import Blur, Inpainting, LinearPhysics

from unrollkit.core.approximation import probes as _probes
from unrollkit.core.approximation import solvers
from unrollkit.core.approximation.fit import fit_normal, probe_error
from unrollkit.core.approximation.normal import relative_error
from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.fourier import fft2c
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps
from unrollkit.operators.mri.masks import poisson_disc

SHAPE = (1, 8, 9, 10)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def ct():
    geometry = ConeBeamGeometry.circular(
        7,
        volume_shape=SHAPE[1:],
        voxel_size=1.0,
        source_to_axis=30.0,
        source_to_detector=60.0,
        pixel_size=2.0,
        detector_shape=(12, 16),
    )
    return ConeBeam(geometry)


def blur(gain=1.0):
    return Blur(gain * torch.rand(1, 1, 3, 3, 5), padding="circular")


def matrix(operator, shape=SHAPE):
    return operator(torch.eye(int(np.prod(shape))).reshape(-1, *shape)).flatten(1).T


def frobenius_error(approximation, normal, shape=SHAPE):
    exact = matrix(normal, shape)
    return float((matrix(approximation, shape) - exact).norm() / exact.norm())


@pytest.mark.parametrize("options", [{}, {"factors": 2}, {"symmetric": True}], ids=str)
@pytest.mark.parametrize(
    "make",
    [blur, lambda: Inpainting(SHAPE, mask=0.5), lambda: Inpainting(SHAPE, mask=0.1)],
    ids=["blur", "inpainting", "sparse inpainting"],
)
def test_recovers_what_it_can_represent(make, options):
    physics = make()
    assert frobenius_error(fit_normal(physics, SHAPE, **options), physics.A_adjoint_A) < 0.01


@pytest.mark.parametrize("gain", [1e-5, 1e4])
def test_fits_in_any_units(gain):
    physics = blur(gain)
    x = torch.rand(1, *SHAPE)
    assert relative_error(fit_normal(physics, SHAPE), physics.A_adjoint_A, x) < 0.01


@pytest.mark.parametrize("shape", [(3, 4, 6, 7), (1, 1, 12, 12)])
def test_fits_several_channels_and_single_slices(shape):
    physics = Inpainting(shape, mask=(torch.rand(1, *shape) < 0.5).float())
    assert frobenius_error(fit_normal(physics, shape), physics.A_adjoint_A, shape) < 0.01


def test_two_sided_form_recovers_a_single_coil():
    ramp = torch.linspace(0, 1, 2 * 12 * 11).reshape(1, 2, 12, 11)
    mri = CartesianMRI(poisson_disc((12, 11), 3, 0, 2), torch.polar(0.5 + ramp, 2 * ramp))
    shape = (2, 2, 12, 11)
    assert frobenius_error(fit_normal(mri, shape), mri.A_adjoint_A, shape) < 0.01
    assert frobenius_error(fit_normal(mri, shape, two_sided=False), mri.A_adjoint_A, shape) > 0.1


def test_a_step_that_is_stable_with_the_operator_is_stable_with_h():
    y, x = torch.meshgrid(torch.linspace(-1, 1, 20), torch.linspace(-1, 1, 20), indexing="ij")
    coils = 1.4 * torch.exp(2j * torch.pi * torch.arange(6) / 6)[:, None, None]
    kspace = fft2c((x**2 + y**2 < 0.6) / (torch.complex(x, y) - coils))[:, None]
    mask, shape = poisson_disc((20, 20), 4, 0, 4), (2, 1, 20, 20)
    mri = CartesianMRI(mask, estimate_coil_maps(kspace, mask))
    fitted, exact = matrix(fit_normal(mri, shape), shape), matrix(mri.A_adjoint_A, shape)
    assert (fitted - exact).norm() < 0.4 * exact.norm()
    assert 1.9 * torch.linalg.eigvalsh(fitted)[-1] < 2 * torch.linalg.eigvalsh(exact)[-1]


@pytest.mark.parametrize("filtered", [False, True])
def test_both_solvers_come_close_to_the_best_fit_of_the_dense_matrix(ct, filtered):
    normal = ct.filtered_normal if filtered else ct.A_adjoint_A
    dense = matrix(normal).numpy()
    # With each row rolled to start at its own voxel, diag(m) C is a matrix of rank one.
    rows = zip(np.ndindex(SHAPE[1:]), dense.reshape(-1, *SHAPE[1:]), strict=True)
    rolled = [np.roll(row, np.negative(voxel), (0, 1, 2)).ravel() for voxel, row in rows]
    best = np.sqrt(1 - (np.linalg.norm(rolled, 2) / np.linalg.norm(dense)) ** 2)
    for options in ({}, {"solver": "adam", "steps": 150}):
        fitted = fit_normal(ct, SHAPE, filtered=filtered, **options)
        assert best <= frobenius_error(fitted, normal) < 1.05 * best
    assert probe_error(fitted, normal, SHAPE) == pytest.approx(best, rel=0.15)


def test_symmetrisation_lowers_the_error(ct):
    plain, symmetric = (fit_normal(ct, SHAPE, symmetric=flag) for flag in (False, True))
    torch.testing.assert_close(matrix(symmetric), (matrix(plain) + matrix(plain).T) / 2)
    assert frobenius_error(symmetric, ct.A_adjoint_A) < frobenius_error(plain, ct.A_adjoint_A)


def test_a_second_factor_fits_what_one_cannot():
    weight, convolution = 0.2 + torch.rand(SHAPE), blur()
    physics = LinearPhysics(
        A=lambda x: convolution.A(weight * x), A_adjoint=lambda y: weight * convolution.A_adjoint(y)
    )
    one, two = (fit_normal(physics, SHAPE, factors=n) for n in (1, 2))
    normal = physics.A_adjoint_A
    assert frobenius_error(two, normal) < 0.5 * frobenius_error(one, normal)


@pytest.mark.parametrize("factors", [1, 3])
def test_the_default_needs_at_most_128_evaluations(factors, monkeypatch):
    monkeypatch.setattr(solvers, "_MOST_SWEEPS", 1)  # Sweeps evaluate only H.
    batches, weight = [], torch.rand(SHAPE)
    physics = LinearPhysics(
        A=lambda x: batches.append(len(x)) or weight * x, A_adjoint=lambda y: weight * y
    )
    fit_normal(physics, SHAPE, factors=factors)
    assert 0 < sum(batches) <= 128


def test_streaming_gives_the_same_fit_and_cleans_up(ct, monkeypatch, tmp_path):
    monkeypatch.setattr(_probes, "PROBE_BATCH_VALUES", 5 * 720)
    x, held = torch.randn(1, *SHAPE), fit_normal(ct, SHAPE, probes=12)
    monkeypatch.setattr(_probes, "PROBE_BYTES", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert torch.equal(fit_normal(ct, SHAPE, probes=12)(x), held(x))
    assert not torch.equal(fit_normal(ct, SHAPE, probes=12, seed=1)(x), held(x))
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=1000))
    with pytest.raises(UnrollkitError, match="TMPDIR"):
        fit_normal(ct, SHAPE)
    assert not list(tmp_path.iterdir())


def test_ignores_the_callers_modes_and_random_state():
    physics, x = blur(), torch.randn(1, *SHAPE)
    state, expected = torch.get_rng_state(), fit_normal(physics, SHAPE)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        fitted = fit_normal(physics, SHAPE)
    assert torch.equal(fitted(x), expected(x))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": SHAPE[1:]}, "channels, nz, ny, nx"),
        ({"shape": (1, 8, 8, 8)}, "acts on"),
        ({"solver": "sgd"}, "alternating, adam"),
        ({"factors": 0}, "factors"),
        ({"probes": 0}, "probes"),
        ({"two_sided": True}, "2 channels"),
        ({"physics": Blur(torch.zeros(1, 1, 3, 3, 3), padding="circular")}, "nothing to fit"),
    ],
)
def test_bad_input_is_named(ct, options, message):
    with pytest.raises(UnrollkitError, match=message):
        fit_normal(**{"physics": ct, "shape": SHAPE, **options})

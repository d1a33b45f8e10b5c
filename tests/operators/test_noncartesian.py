"""The NUFFT and its Toeplitz form against the sums that define them."""

import sys
from types import SimpleNamespace

import finufft
import numpy as np
import pytest
import torch

import unrollkit as uk
from unrollkit.data.simulate import coil_samples, radial_trajectory, ring_images
from unrollkit.operators.fourier import to_channels, to_complex
from unrollkit.operators.mri import nufft

CASES = [((6, 8, 10), 3), ((5, 7, 9), 3), ((3, 8, 7), 2), ((1, 9, 12), 2), ((1, 6, 5), 3)]


def scan(shape, dims, samples=150):
    """The operator, and its matrix for each coil, from the voxels that a sample sums over."""
    rng, sides = np.random.default_rng(0), np.array(shape[-dims:])
    points = rng.uniform(-0.6, 0.6, (samples, dims)) * sides
    maps = rng.standard_normal((3, *shape)) + 1j * rng.standard_normal((3, *shape))
    places = (np.indices(sides).reshape(dims, -1).T - sides // 2) / sides
    matrix = np.exp(-2j * np.pi * points @ places.T) / np.sqrt(sides.prod())
    return uk.NonCartesianMRI(points, maps), torch.from_numpy(matrix), torch.from_numpy(maps)


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize(("shape", "dims"), CASES)
def test_the_operator_is_the_direct_sum(shape, dims):
    mri, matrix, maps = scan(shape, dims)
    x = torch.randn(2, 2, *shape, generator=torch.Generator().manual_seed(0))
    y = (maps * to_complex(x)[:, None]).flatten(-dims) @ matrix.T
    assert_close(mri.A(x), to_channels(y))

    def back(y):
        return to_channels(((y @ matrix.conj()).view(2, *maps.shape) * maps.conj()).sum(1))

    assert_close(mri.A_adjoint(to_channels(y).float()), back(y))
    assert_close(mri.A_adjoint_A(x), back(y))
    assert_close(mri.filtered_normal(x), back(to_complex(mri.ramp(to_channels(y)))))


@pytest.mark.parametrize(("shape", "dims"), [((9, 12, 11), 3), ((4, 12, 11), 2)])
def test_a_box_equals_the_padded_volume_and_takes_no_nufft(shape, dims, monkeypatch):
    mri, boxes = scan(shape, dims)[0], [uk.Box((0, 0, 0), shape)]
    boxes += [uk.Box(origin, (2, 5, 4)) for origin in [(0, 0, 0), (1, 3, 2), (shape[0] - 2, 7, 7)]]
    patches = [torch.randn(1, 2, *box.shape) for box in boxes]
    measured = [mri.A(box.embed(p, shape)) for box, p in zip(boxes, patches, strict=True)]
    expected = [(mri.A_adjoint(y), mri.A_adjoint(mri.ramp(y))) for y in measured]
    stored = uk.NonCartesianMRI.from_arrays(mri.to_arrays())
    monkeypatch.delattr(finufft, "Plan")
    for box, patch, (plain, weighted) in zip(boxes, patches, expected, strict=True):
        assert_close(uk.restrict(stored, box).A_adjoint_A(patch), box.crop(plain))
        assert_close(uk.restrict(stored, box).filtered_normal(patch), box.crop(weighted))


def test_each_direction_is_the_others_gradient():
    mri = scan((4, 6, 5), 3)[0]
    x = torch.randn(1, 2, 4, 6, 5, requires_grad=True)
    y = torch.randn(1, 2, 3, 150, requires_grad=True)
    assert_close(torch.autograd.grad(mri.A(x), x, y)[0], mri.A_adjoint(y))
    assert_close(torch.autograd.grad(mri.A_adjoint(y), y, x)[0], mri.A(x))


def test_density_weights_are_the_area_of_each_sample_up_to_one_cell():
    def weights(spokes):
        k = np.exp(1j * np.pi * np.arange(spokes) / spokes)[:, None] * radius
        points = np.stack([k.real, k.imag], -1).reshape(-1, 2)
        return nufft.Nufft(points, (64, 64)).weights.reshape(spokes, -1).mean(0)

    radius = np.arange(-64, 64) / 2
    inner = (abs(radius) > 3) & (abs(radius) < 28)
    area = abs(radius[inner]) * np.pi / 150 / 2
    assert weights(150)[inner] == pytest.approx(area, rel=0.03)
    assert weights(12).max() < 1


def test_a_simulated_scan_is_near_the_coarse_operator_but_not_made_by_it():
    points, ball = radial_trajectory((8, 12, 10), 30), torch.zeros(16, 24, 20)
    ball[4:11, 5:16, 7:16] = 1
    seen = ring_images(ball / 2**1.5, 2, np.random.default_rng(0))
    samples, images = coil_samples(seen, (8, 12, 10), 2, points)
    coarse = uk.NonCartesianMRI(points, images).A(to_channels(torch.ones(1, 8, 12, 10) + 0j))
    assert 1e-3 < (to_complex(coarse)[0] - samples).norm() / samples.norm() < 0.05


def test_the_gpu_path_drives_a_stand_in_for_cufinufft(monkeypatch):
    class Plan(finufft.Plan):
        """cuFINUFFT has FINUFFT's interface, on contiguous tensors of its own type."""

        def __init__(self, *args, gpu_device_id, gpu_stream, **options):
            super().__init__(*args, **options)

        def setpts(self, *axes):
            super().setpts(*(axis.numpy() for axis in axes))

        def execute(self, data):
            calls.append(data.is_contiguous() and data.dtype == torch.complex64)
            return torch.from_numpy(super().execute(data.numpy()))

    calls, mri, x = [], scan((3, 8, 7), 2)[0], torch.randn(2, 2, 3, 8, 7)
    expected = mri.A_adjoint(mri.A(x))
    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=Plan))
    monkeypatch.setattr(nufft, "_has_cufinufft", lambda _: True)
    monkeypatch.setattr(nufft, "_torchs_stream", lambda _: {"gpu_device_id": 0, "gpu_stream": 0})
    assert_close(mri.A_adjoint(mri.A(x)), expected)
    assert calls and all(calls)


@pytest.mark.parametrize(
    "points", [np.ones((3, 40)), np.ones((40, 2), complex), np.full((40, 3), np.nan)]
)
def test_a_faulty_trajectory_is_refused(points):
    with pytest.raises(uk.UnrollkitError, match="trajectory"):
        uk.NonCartesianMRI(points, np.ones((1, 4, 4, 4), complex))

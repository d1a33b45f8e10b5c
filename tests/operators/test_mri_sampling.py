import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from unrollkit.errors import UnrollkitError
from unrollkit.operators.fourier import fft2c, ifft2c, to_channels, to_complex
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps, gridded_coil_maps
from unrollkit.operators.mri.masks import poisson_disc
from unrollkit.operators.mri.noncartesian import NonCartesianMRI


def distance_from_dc(shape):
    rows, columns = np.indices(shape)
    return np.hypot(rows - shape[0] // 2, columns - shape[1] // 2)


def rss(kspace):
    images = np.fft.fftshift(np.fft.ifft2(kspace.numpy(), norm="ortho"), axes=(-2, -1))
    return torch.from_numpy(np.linalg.norm(images, axis=0))


def sense_psnr(kspace, mask):
    """The PSNR of 30 gradient steps with estimated maps, and that of the zero-filled RSS."""
    mri, y = CartesianMRI(mask, estimate_coil_maps(kspace, mask)), to_channels(kspace[None])
    x = start = mri.A_adjoint(y)
    for _ in range(30):
        x = x - 1.8 * (mri.A_adjoint_A(x) - start)
    target = rss(kspace)
    errors = (to_complex(x).abs() - target, mri.rss(y) - target)
    return [float(10 * torch.log10(target.max() ** 2 / e.square().mean())) for e in errors]


@pytest.fixture(scope="module")
def kspace():
    y, x = torch.meshgrid(torch.linspace(-1, 1, 48), torch.linspace(-1, 1, 45), indexing="ij")
    image = (x**2 + y**2 < 0.7).float() - 0.5 * ((x - 0.2).abs() + y.abs() < 0.3)
    coils = 1.5 * torch.exp(2j * torch.pi * torch.arange(8) / 8)[:, None, None]
    return fft2c(image * torch.exp(1j * (x + y**2)) / (torch.complex(x, y) - coils))[:, None]


@pytest.mark.parametrize(("shape", "radius"), [((24, 24), 3), ((63, 64), 6), ((218, 170), 16)])
@pytest.mark.parametrize("rate", [1, 5, 10])
def test_masks_hit_the_rate_and_have_a_full_centre(shape, radius, rate):
    mask = poisson_disc(shape, rate, 0, radius)
    assert mask.dtype == bool
    assert mask.sum() == round(mask.size / rate)
    assert mask[distance_from_dc(shape) <= radius].all()


def test_masks_follow_their_seed():
    first, again, other = (poisson_disc((32, 32), 5, seed, 3) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_samples_keep_their_distance_and_leave_no_hole():
    mask, outer = poisson_disc((96, 96), 10, 0, 6), distance_from_dc((96, 96)) > 24
    tree = KDTree(np.argwhere(mask))
    assert tree.query(np.argwhere(mask & outer), k=2)[0][:, 1].min() >= 2
    assert tree.query(np.argwhere(~mask))[0].max() < 5


def test_the_rate_counts_only_what_was_acquired():
    acquired = np.broadcast_to(np.arange(40) < 34, (50, 40))
    mask = poisson_disc((50, 40), 5, 0, 4, acquired)
    assert mask.sum() == 50 * 34 // 5
    assert not mask[:, 34:].any()


@pytest.mark.parametrize(
    ("rate", "radius", "message"),
    [(10, 8, "lower the radius"), (0.5, 2, "at least 1")],
)
def test_impossible_masks_are_refused(rate, radius, message):
    with pytest.raises(UnrollkitError, match=message):
        poisson_disc((24, 24), rate, 0, radius)


def test_maps_read_only_what_was_sampled_in_any_units(kspace):
    mask = poisson_disc((48, 45), 4, 0, 5)
    maps = estimate_coil_maps(kspace, mask)
    assert torch.equal(maps, estimate_coil_maps(kspace * torch.from_numpy(mask), mask))
    assert maps.abs().square().sum(0).max() <= 1 + 1e-6
    torch.testing.assert_close(estimate_coil_maps(kspace * 2.0**-70, mask), maps)
    assert not estimate_coil_maps(kspace * 0, mask).any()


def test_maps_of_a_full_scan_combine_the_coils_to_their_rss(kspace):
    mask = np.ones((48, 45), bool)
    mri = CartesianMRI(mask, estimate_coil_maps(kspace, mask))
    combined = to_complex(mri.A_adjoint(to_channels(kspace[None])))[0]
    torch.testing.assert_close(combined, rss(kspace).to(torch.complex64))


@pytest.mark.parametrize("noise", [0.02, 0.1, 0.3])
def test_maps_do_not_turn_noise_into_signal(kspace, noise):
    """Maps that hold the noise make all of it positive, so that no averaging removes it."""
    draw = torch.randn(*kspace.shape, 2, generator=torch.Generator().manual_seed(0))
    added = noise * torch.view_as_complex(draw)
    mask = np.ones((48, 45), bool)
    mri = CartesianMRI(mask, estimate_coil_maps(kspace + added, mask))
    assert mri.A_adjoint(to_channels(added[None]))[0, 0].mean() < 0.25 * noise
    assert mri.A_adjoint(to_channels(kspace[None])).norm() > 0.99 * kspace.norm()


def test_sense_with_estimated_maps_comes_close_to_rss(kspace):
    sense, zero_filled = sense_psnr(kspace, poisson_disc((48, 45), 3, 0, 6))
    assert sense > max(28, zero_filled + 6)


def test_sense_on_a_measured_brain(real_data):
    kspace = np.load(real_data / "kspace" / "brain_full_16x64x64.npy").astype(np.complex64)
    sense, _ = sense_psnr(torch.from_numpy(kspace)[:, None], poisson_disc((64, 64), 5, 0, 6))
    assert sense > 30


def test_maps_need_a_centre(kspace):
    with pytest.raises(UnrollkitError, match="fully sampled centre"):
        estimate_coil_maps(kspace, np.indices((48, 45))[1] % 2 == 0)


def test_gridded_maps_do_not_turn_noise_into_signal(kspace):
    angles = torch.arange(80) * torch.pi / 80
    spokes = torch.stack([angles.cos(), angles.sin()], 1)[:, None]
    points = (spokes * torch.arange(-22, 22, 0.5)[:, None]).flatten(0, 1).numpy()
    clean = NonCartesianMRI(points, ifft2c(kspace)).A(to_channels(torch.ones(1, 1, 48, 45) + 0j))
    added = 0.2 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    maps = gridded_coil_maps(to_complex(clean + added)[0], points, (1, 48, 45), np.inf)
    mri = NonCartesianMRI(points, maps)
    noise, signal = (mri.A_adjoint(mri.ramp(y))[0] for y in (added, clean))
    assert noise[0].mean() < 0.35 * noise[1].std()
    assert signal.norm() == pytest.approx(float(kspace.norm()), rel=0.1)

"""With no flags, `reconstruct` holds from no noise to an SNR of 3, against TV in hindsight."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.ndimage import binary_fill_holes

import unrollkit as uk
from unrollkit.data import objects, simulate
from unrollkit.operators.fourier import fft2c, to_channels
from unrollkit.operators.mri.coils import estimate_coil_maps
from unrollkit.reconstruct.search import climb

SNRS = (math.inf, 30, 10, 3)
MISSES = {
    ("every third", 3): "A thin object's mean is 12% too low.",
    ("every third", math.inf): "The model is chosen, 0.7 dB below TV.",
}


def ct_case(views, snr, seed, shape=(24, 24, 24)):
    """Photon counts behind a finer grid. The SNR is that of the line integrals."""
    rng = np.random.default_rng(seed)
    fine = objects.generate(("machined", "brain")[seed % 2], [2 * n for n in shape], 2, rng)
    ct = simulate.scanner(shape, (shape[0] * 4 // 3, shape[2] * 3 // 2), views)
    y = simulate.project(fine, ct)
    fine, y = fine * 2 / y.max(), (y * 2 / y.max()).numpy()
    if snr < math.inf:
        photons = snr**2 * np.exp(y).mean() / np.square(y).mean()
        y = -np.log(np.maximum(rng.poisson(photons * np.exp(-y)), 0.5) / photons)
    return uk.Scan(torch.from_numpy(y).float(), ct, F.avg_pool3d(fine[None, None], 2))


def mri_case(sampling, snr, seed, shape=(1, 64, 64)):
    """With estimated maps. The SNR is the object's mean over the noise's standard deviation."""
    rng, n = np.random.default_rng(seed), shape[1]
    image = objects.generate(("machined", "brain")[seed % 2], shape, 1, rng)
    coils = torch.stack(list(simulate.ring_images(image, 6, rng)))
    truth = coils.abs().norm(dim=0)[None, None]
    sigma = float(truth[inside(truth)].mean()) / snr
    kspace = fft2c(coils) + sigma * torch.from_numpy(rng.normal(size=(*coils.shape, 2)) @ [1, 1j])
    offset, centre = np.arange(n)[:, None] - n // 2, abs(np.arange(n)[:, None] - n // 2) <= 7
    mask = {
        "all": True,
        "three quarters": offset >= -n // 4,
        "every third": (offset % 3 == 0) | centre,
        "points": (rng.random(shape[1:]) < 0.2) | centre & centre.T,
    }[sampling] & np.ones(shape[1:], bool)
    kspace = (kspace * torch.from_numpy(mask)).to(torch.complex64)
    mri = uk.CartesianMRI(mask, estimate_coil_maps(kspace, mask))
    return uk.Scan(to_channels(kspace[None]), mri, truth)


def inside(truth):
    return truth > 0.3 * truth.quantile(0.99)


def psnr(x, truth):
    """At most 60 dB, as an exact image has no bound."""
    error = (x.norm(dim=1, keepdim=True) - truth).square().mean() / truth.max() ** 2
    return min(60, -10 * float(error.log10()))


def against_hindsight(scan):
    """The gain in dB over TV at its best weight, and the object's mean over the true one."""
    result, truth = uk.reconstruct(scan), scan.target

    def tv(weight):
        return psnr(uk.reconstruct(scan, "tv", tv_weight=weight).x, truth)

    best, _ = climb(tv := cache(tv), 1.3 * result.tv_weight, 2)
    body = torch.from_numpy(np.stack([binary_fill_holes(each) for each in inside(truth)[0, 0]]))
    mean = result.x.norm(dim=1)[0][body].mean() / truth[0, 0][body].mean()
    return psnr(result.x, truth) - tv(best), float(mean)


def sweep():
    quick = {(40, 3), (11, math.inf), ("all", 10), ("points", 3)}
    for make, samplings in (ct_case, (11, 20, 40)), (mri_case, ("all", "every third", "points")):
        for seed, (sampling, snr) in enumerate(itertools.product(samplings, SNRS)):
            marks = [] if (sampling, snr) in quick else [pytest.mark.slow]
            if reason := MISSES.get((sampling, snr)):
                marks.append(pytest.mark.xfail(reason=reason))
            yield pytest.param(make, sampling, snr, seed + seed // 4, marks=marks)


@pytest.mark.parametrize("make, sampling, snr, seed", list(sweep()))
def test_no_flags_is_near_tv_at_its_best_or_better(make, sampling, snr, seed):
    gain, mean = against_hindsight(make(sampling, snr, seed))
    assert gain > -0.5 and mean == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, sampling, shape",
    [
        pytest.param(
            ct_case,
            20,
            (48, 40, 40),
            marks=pytest.mark.xfail(reason="0.8 dB below: the slab misses the skull's caps."),
        ),
        (mri_case, "points", (18, 48, 48)),
        (mri_case, "every third", (1, 192, 192)),
    ],
)
def test_a_choice_on_a_part_holds_for_the_whole(make, sampling, shape):
    gain, mean = against_hindsight(make(sampling, 5, 1, shape))
    assert gain > -0.5 and mean == pytest.approx(1, abs=0.1)


def test_a_near_tie_does_not_go_to_an_oversharp_tv():
    scan = ct_case(20, math.inf, 6)
    result = uk.reconstruct(scan)
    tv = uk.reconstruct(scan, "tv", tv_weight=result.tv_weight)
    assert result.held_out["tv"] < result.held_out["cbct"]
    assert psnr(result.x, scan.target) > psnr(tv.x, scan.target) + 2


@pytest.mark.parametrize("snr", [20, 4])
def test_more_lines_give_no_worse_an_image(snr):
    scans = [mri_case(sampling, snr, 1) for sampling in ("every third", "three quarters", "all")]
    scores = [psnr(uk.reconstruct(scan, "tv").x, scan.target) for scan in scans]
    assert min(np.diff(scores)) > -0.2


@pytest.mark.parametrize("scan", [lambda: ct_case(11, 10, 0), lambda: mri_case("points", 10, 0)])
def test_the_units_do_not_matter(scan):
    scan = scan()
    plain, tiny = (uk.reconstruct(uk.Scan(scan.y * unit, scan.physics)) for unit in (1, 2.0**-24))
    assert (plain.method, plain.tv_weight) == (tiny.method, pytest.approx(tiny.tv_weight))
    assert (plain.x - tiny.x * 2**24).norm() < 1e-3 * plain.x.norm()

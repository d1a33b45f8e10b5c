"""The estimate of a scan's noise, against the noise that was added."""

import numpy as np
import pytest
import torch

import unrollkit as uk
from unrollkit.data import objects, simulate
from unrollkit.operators.noise import noise_level


def clean_scan(kind):
    rng, shape = np.random.default_rng(0), (2, 48, 48)
    if kind == "ct":
        ct = simulate.scanner((16, 32, 32), (32, 48), 12)
        return ct, simulate.project(objects.generate("brain", (32, 64, 64), 2, rng), ct)
    brain = objects.generate("brain", shape, 1, rng)
    maps = torch.stack(list(simulate.ring_images(torch.ones(shape), 4, rng)))
    if kind == "radial":
        angles = torch.arange(40) * torch.pi / 40
        spokes = torch.stack([angles.cos(), angles.sin()], 1)[:, None]
        mri = uk.NonCartesianMRI((spokes * torch.arange(-24, 24, 0.5)[:, None]).flatten(0, 1), maps)
    else:
        mask = rng.random({"lines": (48, 1), "points": (48, 48)}[kind]) < 0.3
        mri = uk.CartesianMRI(np.broadcast_to(mask, (48, 48)), maps)
    return mri, mri.A(torch.stack([brain, 0 * brain])[None])


@pytest.mark.parametrize("kind", ["ct", "lines", "points", "radial"])
def test_the_noise_is_found_in_any_units(kind):
    physics, clean = clean_scan(kind)
    sigma = 0.1 * float(clean.max()) if kind == "ct" else 0.2
    noise = sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(1))
    y = clean + noise * getattr(physics, "mask", 1)
    assert noise_level(y, physics) == pytest.approx(sigma, rel=0.12)
    assert noise_level(y * 1e-12, physics) * 1e12 == pytest.approx(noise_level(y, physics), 1e-3)
    assert noise_level(clean, physics) < 0.3 * sigma
    assert noise_level(0 * y, physics) == 0


def test_photon_noise_gives_its_root_mean_square():
    ct, clean = clean_scan("ct")
    clean *= 2.5 / clean.max()
    y = -(torch.poisson(300 * (-clean).exp(), torch.Generator().manual_seed(0)) / 300).log()
    assert noise_level(y, ct) == pytest.approx(float((y - clean).square().mean().sqrt()), rel=0.15)

"""Simulated scans as varied as those that users bring. Each follows from its generator alone."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from _shipped_objects import Generator, cut, skeleton, volume_of
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.data import mri_scanner, objects, simulate
from unrollkit.data.ct_flaws import Flaws
from unrollkit.operators.box import Shape
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.fourier import ifft2c, to_channels
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps

#: The measurements, their operator and the true volume.
Scan = tuple[Tensor, LinearPhysics, Tensor]


def _between(least: float, most: float, rng: Generator) -> float:
    return least * (most / least) ** rng.random()


def _object(shape: Shape, volumes: Sequence[Path], ct: bool, rng: Generator) -> Tensor:
    """On a grid twice as fine as `shape`."""
    fine, draw = (2 * shape[0], 2 * shape[1], 2 * shape[2]), rng.random()
    if volumes and draw < (0.33 if ct else 0.6):
        volume = cut(volume_of(volumes[rng.integers(len(volumes))]), fine, rng, ct)
    elif ct and draw > 0.62:
        volume = skeleton(fine, rng)
    else:
        make = objects.close_up if not ct and rng.random() < 0.3 else objects.generate
        volume = make(str(rng.choice(list(objects.KINDS))), fine, 2, rng)
        volume = objects.crop(volume, 2, rng) if ct and rng.random() < 0.25 else volume
    return volume if (volume > 0.1).float().mean() > 0.02 else _object(shape, volumes, ct, rng)


def cbct(volumes: Sequence[Path], rng: Generator) -> Scan:
    side = int(rng.choice([32, 40, 48, 48, 56, 64]))
    fine = _object((side, side, side), volumes, True, rng)
    views = max(6, round(side * _between(0.1, 0.55 if rng.random() < 0.9 else 1.5, rng)))
    pixels = side * rng.uniform(0.9, 1.35)
    arc = 1.0 if rng.random() < 0.75 else rng.uniform(0.55, 0.9)
    whole = simulate.scanner((side,) * 3, (round(1.1 * pixels), round(1.3 * pixels)), 720).geometry
    steps = rng.integers(720) + np.arange(views) * 720 * arc / views
    ct = ConeBeam(whole.select(steps.round().astype(int) % 720))
    noise = _between(0.003, 0.03, rng) if rng.random() < 0.6 else _between(0.02, 0.4, rng)
    flaws = replace(Flaws.draw(min(0.1, 2 * noise), rng), noise=0.0)
    flaws = flaws if rng.random() < 0.45 else Flaws(0.0)
    fine = flaws.resolved(fine, 2)
    y, truth = flaws.views(fine, ct, rng), F.avg_pool3d(fine[None, None], 2)
    if rng.random() < 0.4:
        return simulate.add_noise(y, noise * (rng.random() < 0.95), rng), ct, truth
    # As many photons as give that much noise behind an object of this thickness.
    unit = rng.uniform(0.5, 4) / float(y.max())
    lines = unit * y.numpy()
    photons = np.exp(lines).mean() / np.square(noise * lines).mean()
    counts = np.maximum(rng.poisson(photons * np.exp(-lines)), 0.5)
    return torch.from_numpy(-np.log(counts / photons) / unit).float(), ct, truth


def _mask(plane: tuple[int, int], rng: Generator) -> np.ndarray:
    kind, radius = rng.random(), int(rng.integers(7, 15))
    if kind > 0.3:
        return mri_scanner.draw_mask(plane, _between(2.5, 8, rng), radius, rng)
    offset = (np.arange(plane[0]) - plane[0] // 2)[:, None].repeat(plane[1], 1)
    regular = offset % (1 if kind < 0.1 else rng.integers(2, 5)) == 0
    return (regular | (abs(offset) < radius)) & (offset >= -plane[0] * rng.choice([1, 1, 0.25]))


def mri(volumes: Sequence[Path], rng: Generator) -> Scan:
    side = int(rng.choice([64, 64, 64, 80, 96, 128]))
    fine, finer = _object((1, side, side), volumes, False, rng), 2
    if rng.random() < 0.12:  # A digital phantom has no detail beyond its grid.
        fine, finer = fine[:1, ::2, ::2], 1
    coil_images = mri_scanner.coil_images if rng.random() < 0.85 else simulate.ring_images
    clean = simulate.coil_kspace(coil_images(fine, 7, rng), (1, side, side), finer)
    images = ifft2c(clean)
    truth = images.abs().square().sum(0).sqrt()
    snr = _between(12, 300, rng) if rng.random() < 0.65 else _between(2.5, 15, rng)
    sigma = float(truth[truth >= 0.3 * truth.quantile(0.99)].mean()) / snr * (rng.random() < 0.95)
    noise = rng.normal(size=(*clean.shape, 2)) @ [1, 1j]
    if rng.random() < 0.3:  # Coils share some of their noise.
        mixing = np.eye(len(clean)) + rng.normal(0, 0.4 / math.sqrt(len(clean)), (len(clean),) * 2)
        noise = np.tensordot(mixing, noise, 1)
    mask = _mask((side, side), rng)
    kept = (clean + torch.from_numpy(sigma * noise).to(clean)) * torch.from_numpy(mask)
    maps = mri_scanner.vary_maps(estimate_coil_maps(kept, mask), truth, rng)
    # With the magnitude that is scored, of which poor maps would lose some.
    target = truth * torch.sgn((maps.conj() * images).sum(0))
    return to_channels(kept[None]), CartesianMRI(mask, maps), to_channels(target[None])

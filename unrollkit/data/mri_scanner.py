"""MRI scans as varied as real ones: in phase, coils, sampling and noise."""

import math
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from unrollkit.data.phantoms import coordinates, smooth_field
from unrollkit.operators.box import as_shape
from unrollkit.operators.mri.masks import LEAST_LINES, centred_grid, poisson_disc

Generator = np.random.Generator
#: The noisiest scan has this many times the noise of the cleanest.
_NOISE_RANGE = 50
#: A 3D scan that would keep fewer whole lines than this samples points.
_ENOUGH_LINES = 12


def noise_level(most: float, rng: Generator) -> float:
    return most / _NOISE_RANGE ** rng.random()


def _phase(magnitude: Tensor, rng: Generator) -> Tensor:
    """A smooth phase and a ramp, with the jumps that fat and flow give."""
    shape = as_shape(magnitude.shape, "data.shape")
    ramp = sum(rng.normal(0, 1) * axis for axis in coordinates(shape))
    phase = ramp + rng.uniform(0, 1) * smooth_field(shape, 0.4, rng)
    phase += rng.uniform(0, 0.5) ** 2 * smooth_field(shape, 0.08, rng)
    if rng.random() < 0.6:  # Fat: bright tissue, in some regions.
        bright = magnitude / magnitude.max().clamp(min=1e-20) - rng.uniform(0.2, 0.6)
        region = smooth_field(shape, 0.2, rng) - rng.uniform(0, 1.2)
        phase += rng.normal(0, 1.3) * torch.sigmoid(20 * bright) * torch.sigmoid(8 * region)
    if rng.random() < 0.4:  # Flow: small spots.
        spots = smooth_field(shape, 0.04, rng) > 2
        phase += rng.normal(0, 1.3) * spots
    return phase


def coil_images(fine: Tensor, typical_coils: int, rng: Generator) -> Iterator[Tensor]:
    """A magnitude volume with a phase, as each coil of a ring or an arc of coils sees it."""
    shape = as_shape(fine.shape, "data.shape")
    image = torch.polar(fine, _phase(fine, rng))
    coils = 1 if rng.random() < 0.08 else max(1, round(typical_coils * 2 ** rng.uniform(-1, 1)))
    along, down, across = coordinates(shape)
    arc = 2 * math.pi * (1 if rng.random() < 0.8 else rng.uniform(0.5, 0.8))
    turn, distance, falloff = rng.uniform(0, 2 * math.pi), rng.uniform(1.05, 1.6), rng.uniform(1, 3)
    squared_size, stagger = rng.uniform(0.3, 0.7) ** 2, rng.uniform(0, 0.5)
    maps = []
    for coil in range(coils):
        angle = turn + arc * (coil + rng.normal(0, 0.15)) / coils
        dy, dx = down - distance * math.sin(angle), across - distance * math.cos(angle)
        squared = (along - stagger * (-1) ** coil) ** 2 + dy**2 + dx**2 + squared_size
        # The field's direction, from a dipole that is far enough out to have no pole in view.
        phase = torch.atan2(dy - 0.5 * math.sin(angle), dx - 0.5 * math.cos(angle))
        phase = phase + rng.uniform(0, 2 * math.pi) + rng.normal(0, 0.5) * squared.sqrt()
        maps.append(torch.polar(rng.uniform(0.7, 1.3) * squared ** (-falloff / 2), phase))
    # Scanners even out some of the coils' shading.
    shading = sum(each.abs().square() for each in maps) ** (rng.uniform(0.5, 1) / 2)
    return (image * each / shading for each in maps)


def draw_mask(
    shape: tuple[int, ...], rate: float, centre_radius: int, rng: Generator, by_lines: bool = False
) -> np.ndarray:
    """Whole lines or points, random or regular, that keep about 1 / `rate` of k-space.

    The full centre has a radius between half of `centre_radius` and all of it. A partial Fourier
    scan leaves out one end of an axis as well. A 2D scan is sampled `by_lines` alone.
    """
    axis, offsets = int(rng.integers(2)), centred_grid(shape)
    radius, kind = max(2, round(centre_radius * rng.uniform(0.5, 1))), rng.random()
    if by_lines or kind < 0.55 and shape[axis] >= _ENOUGH_LINES * rate:
        offset = np.arange(shape[axis]) - shape[axis] // 2
        count = max(LEAST_LINES, round(len(offset) / rate))
        lines = abs(offset) <= min(radius, count // 3)
        if kind < 0.15:
            spacing = math.ceil(rate)
            lines |= offset % spacing == rng.integers(spacing)
        else:
            lines = _add_random(lines, abs(offset) / len(offset), count, rng)
        mask = np.broadcast_to(np.expand_dims(lines, 1 - axis), shape).copy()
    elif kind < 0.85:
        centre = np.maximum(*map(abs, offsets)) <= radius
        distance = np.hypot(offsets[0] / shape[0], offsets[1] / shape[1])
        mask = _add_random(centre, distance, round(centre.size / rate), rng)
    else:
        mask = poisson_disc(shape, rate, int(rng.integers(2**31)), radius)
    if rng.random() < 0.2:
        edge = max(radius, shape[axis] * rng.uniform(0.125, 0.375))
        mask &= offsets[axis] * rng.choice([-1, 1]) <= edge
    return mask


def _add_random(mask: np.ndarray, distance: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Fill `mask` up to `count` samples: evenly, or more densely towards the centre."""
    density = np.where(mask, 0, (distance + 0.1) ** -rng.choice([0, rng.uniform(0, 2)])).ravel()
    if (missing := count - int(mask.sum())) > 0:
        mask.flat[rng.choice(mask.size, missing, replace=False, p=density / density.sum())] = True
    return mask


def vary_maps(maps: Tensor, magnitude: Tensor, rng: Generator) -> Tensor:
    """Estimated maps in any program's convention: with a global phase, and at times, as ESPIRiT's
    are, relative to the first coil's phase and zero outside the object."""
    if rng.random() < 0.3:
        inside = F.max_pool2d((magnitude > 0.04 * magnitude.max()).float(), 13, 1, 6)
        maps = maps * torch.sgn(maps[0]).conj() * inside
    return maps * np.exp(2j * math.pi * rng.random())

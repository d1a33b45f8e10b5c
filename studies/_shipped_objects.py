"""What the shipped models are trained on: generated objects, and cuts of real volumes."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import affine_transform, gaussian_filter
from scipy.spatial.transform import Rotation
from torch import Tensor

from unrollkit.data.phantoms import coordinates, smooth_field
from unrollkit.io.volumes import read_volume_file
from unrollkit.operators.box import Shape

Generator = np.random.Generator


@dataclass(frozen=True)
class Volume:
    #: About 1 at its brightest.
    values: np.ndarray
    spacing: np.ndarray
    #: Some voxels of the object.
    bright: np.ndarray


@cache
def volume_of(path: Path) -> Volume:
    values, file = read_volume_file(path)
    values = values.astype(np.float32).clip(0) / np.float32(np.percentile(values, 99.9))
    bright = 4 * np.argwhere(values[::4, ::4, ::4] > 0.15)
    return Volume(values, np.array(file.spacing or (1, 1, 1)), bright)


def cut(volume: Volume, shape: Shape, rng: Generator, ct: bool) -> Tensor:
    """A turned box around a bright voxel, at times with other contrasts or with air around it.

    It spans from a third of the volume to all of it. In `ct` it spans nearly all, and a fifth of
    the boxes are stretched along one axis, as fibres, tubes and long bones are.
    """
    extent = np.sort(volume.values.shape * volume.spacing)[1]
    zoom = np.full(3, extent / max(shape) * np.exp(rng.uniform(-0.3 if ct else -1.1, 0.25)))
    if rng.random() < 0.2 * ct:
        zoom[rng.choice([0, 0, 0, 1])] /= rng.uniform(2, 10)
    turn = Rotation.create_group("O")[int(rng.integers(24))]
    turn *= Rotation.from_rotvec(rng.normal(0, rng.choice([0.02, 0.3]), 3))
    matrix = zoom * turn.as_matrix() / volume.spacing[:, None]
    centre = (rng.choice(volume.bright) + volume.bright.mean(0)) / 2
    box = affine_transform(volume.values, matrix, centre - matrix @ shape / 2, shape, order=1)
    if rng.random() < 0.5:
        levels = [0, 0.04 * rng.random(), *rng.uniform(0.1, 1, 4)]
        levels = sorted(levels) if rng.random() < 0.7 else levels
        box = np.interp(box, [0, 0.05, 0.2, 0.45, 0.7, 1.2], levels)
    elif rng.random() < 0.4:
        box = box ** rng.uniform(0.7, 2.5)
    for axis in np.flatnonzero((np.array(shape) > 32) & (rng.random(3) < 0.2)):
        margin = int(shape[axis] * rng.uniform(0.03, 0.2))
        box.swapaxes(0, axis)[np.r_[:margin, -margin:0]] = 0
    return torch.from_numpy(box.astype(np.float32))


def skeleton(shape: Shape, rng: Generator) -> Tensor:
    """Thin plates, shells and tubes of bone, some spongy inside, in soft tissue or in air."""
    pixel = 2 / max(shape)
    warped = [axis + 0.04 * smooth_field(shape, 0.25, rng) for axis in coordinates(shape)]

    def distance(spread: float, radii: np.ndarray, bend: float = 0.0) -> Tensor:
        """From the surface of a turned and bent ellipsoid, roughly."""
        z, y, x = (axis - rng.uniform(-spread, spread) for axis in warped)
        turn = Rotation.random(random_state=rng).as_matrix().tolist()
        along, up, across = (a * z + b * y + c * x for a, b, c in turn)
        frame = along, up + bend * along**2, across
        parts = [(axis / radius).square_() for axis, radius in zip(frame, radii, strict=True)]
        radius = (parts[0] + parts[1] + parts[2]).sqrt_()
        slope = sum(part / size**2 for part, size in zip(parts, radii, strict=True))
        return (radius - 1) * radius / (slope + 1e-9) ** 0.5

    soft = rng.choice([0, *np.exp(rng.uniform(-3.3, -1.2, 5))])
    body = distance(0.15, rng.uniform(0.7, 1.3, 3))
    volume = soft * (1 + 0.15 * smooth_field(shape, 0.15, rng).sign()) * (body < 0)
    grain = torch.from_numpy(gaussian_filter(rng.standard_normal(shape, np.float32), 1.2))
    grain *= rng.uniform(0.03, 0.25) / grain.std()
    density = 1 + 0.15 * smooth_field(shape, 0.07, rng) + grain
    wall = torch.exp(0.35 * smooth_field(shape, 0.06, rng) + 0.3 * smooth_field(shape, 0.3, rng))
    gaps, pores = smooth_field(shape, 0.2, rng), smooth_field(shape, rng.uniform(0.02, 0.04), rng)
    spongy, thin = pores.abs() < rng.uniform(0.15, 0.5), pixel * rng.uniform(0.6, 1.9)
    for index in range(rng.integers(9, 24)):
        if index < 3:  # A shell, which may be open.
            away = distance(0.45, rng.uniform(0.2, 0.65, 3), rng.normal(0, 0.3))
            bone = (away.abs() < thin * wall * 0.6) & (gaps * (-1) ** index > rng.uniform(-3, 0.3))
        else:
            radii = [rng.uniform(0.1, 0.7), *np.exp(rng.uniform([-3.8, -3.5], [-2, -1.3]))]
            away = distance(0.6, np.array(radii), rng.normal(0, 0.7))
            solid, sponge = rng.random() < 0.15, spongy & bool(rng.random() < 0.65)
            bone = (away < 0) & ((away > -1.3 * thin * wall) | sponge | solid)
        volume = torch.where(bone & (body < 0.1), rng.uniform(0.5, 1) * density, volume)
    volume += soft * rng.uniform(0, 0.15) * smooth_field(shape, 0.02, rng) * (body < 0)
    return torch.from_numpy(gaussian_filter(volume.clamp(min=0).numpy(), rng.uniform(0.2, 0.6)))

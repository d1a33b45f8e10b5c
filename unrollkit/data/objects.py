"""Seeded objects of many kinds, to train on where real volumes are few.

Each is about 1 at its brightest. Real volumes differ from one another in sharpness, texture and
extent as much as in shape, so those are drawn too.
"""

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from torch import Tensor

from unrollkit.data.phantoms import brain, coordinates, smooth_field, walnut
from unrollkit.operators.box import Shape

Generator = np.random.Generator


def _frame(shape: Shape, centre: np.ndarray, turn: Rotation) -> list[Tensor]:
    z, y, x = (axis - at for axis, at in zip(coordinates(shape), centre.tolist(), strict=True))
    return [a * z + b * y + c * x for a, b, c in turn.as_matrix().tolist()]


def _solid(frame: list[Tensor], sizes: np.ndarray, rng: Generator) -> Tensor:
    """The signed distance, roughly, to a block, a cylinder or an ellipsoid."""
    a, b, c = (axis.abs() for axis in frame)
    p, q, r = sizes.tolist()
    kind = rng.random()
    if kind < 0.4:
        return torch.maximum(torch.maximum(a - p, b - q), c - r)
    if kind < 0.85:
        return torch.maximum(a - p, torch.hypot(b, c) - min(q, r))
    return (((a / p) ** 2 + (b / q) ** 2 + (c / r) ** 2).sqrt() - 1) * min(p, q, r)


def _machined(shape: Shape, rng: Generator) -> Tensor:
    """Solids, some hollow, with bores and inserts along common axes."""
    base = Rotation.from_rotvec(rng.normal(0, rng.choice([0.01, 0.05, 0.6]), 3))
    volume = torch.zeros(shape)

    def part(spread: float, sizes: np.ndarray) -> Tensor:
        turn = Rotation.create_group("O")[int(rng.integers(24))] * base
        return _solid(_frame(shape, rng.uniform(-spread, spread, 3), turn), sizes, rng)

    body = rng.uniform(0.4, 1)
    for _ in range(rng.integers(3, 7)):
        distance = part(0.35, rng.uniform(0.2, 0.65, 3))
        volume[distance < 0] = body if rng.random() < 0.7 else rng.uniform(0.15, 1)
        if rng.random() < 0.5:
            volume[distance < -np.exp(rng.uniform(-3.8, -1.9))] = 0
    for _ in range(rng.integers(12, 28)):
        sizes = np.array([rng.uniform(0.1, 0.8), *np.exp(rng.uniform(-3.7, -1.5, 2))])
        volume[part(0.65, sizes) < 0] = rng.choice([0, 0, body, rng.uniform(0.2, 1.3)])
    return volume


def _body(shape: Shape, rng: Generator) -> Tensor:
    """The signed distance, roughly, to an uneven rounded body, which may be cut off at its ends."""
    turn = Rotation.from_rotvec(rng.normal(0, 0.2, 3))
    radii = rng.uniform(0.6, 0.92, 3) * [rng.choice([1, 1.6]), 1, 1]
    frame = _frame(shape, rng.uniform(-0.08, 0.08, 3), turn)
    a, b, c = (axis / radius for axis, radius in zip(frame, radii.tolist(), strict=True))
    radius = (a**2 + b**2 + c**2).sqrt()
    return 0.75 * (radius - 1) + rng.uniform(0.01, 0.06) * smooth_field(shape, 0.25, rng)


def _grown(shape: Shape, rng: Generator) -> Tensor:
    """Winding branches, faint foliage and lumps."""
    volume, body = torch.zeros(shape), _body(shape, rng)
    for width in (0.07, 0.15):
        lumps = smooth_field(shape, width, rng) + smooth_field(shape, 0.3, rng)
        volume[(lumps > rng.uniform(0.8, 2)) & (body < 0)] = rng.uniform(0.1, 0.35 + 3 * width)
    for width in (0.12, 0.3):
        # Two fields vanish together along curves.
        distance = torch.hypot(smooth_field(shape, width, rng), smooth_field(shape, width, rng))
        volume[(distance < rng.uniform(0.15, 0.35)) & (body < 0)] = rng.uniform(0.4, 1)
    if rng.random() < 0.6:
        frame = _frame(shape, rng.uniform(-0.4, 0.4, 3), Rotation.random(random_state=rng))
        pot = _solid(frame, rng.uniform(0.2, 0.55, 3), rng)
        volume[pot < 0] = rng.uniform(0.5, 1)
        grains = 1 + 0.3 * smooth_field(shape, 0.03, rng)
        volume = torch.where(pot < -0.05, rng.uniform(0.2, 0.5) * grains, volume)
    return volume


def _porous(shape: Shape, rng: Generator) -> Tensor:
    """Foam, trabeculae or grains, perhaps within a wall."""
    body, field = _body(shape, rng), smooth_field(shape, rng.uniform(0.07, 0.16), rng)
    walls = field.abs() < rng.uniform(0.2, 0.6)
    solid = walls if rng.random() < 0.5 else field > rng.uniform(-1.2, 0.6)
    volume = torch.where(solid, rng.uniform(0.5, 1), rng.choice([0, rng.uniform(0.1, 0.35)]))
    volume[body > -rng.choice([0, rng.uniform(0.03, 0.1)])] = rng.uniform(0.4, 1)
    return volume.float() * (body < 0)


def _anatomical(shape: Shape, rng: Generator) -> Tensor:
    """Layers of skin and bone around tissues of low contrast, with cavities and small bones."""
    body, volume = _body(shape, rng), torch.zeros(shape)
    soft, depth = rng.uniform(0.25, 0.7), 0.0
    for value in (soft * rng.uniform(0.8, 1.3), rng.choice([1, 1, 0.1]), soft):
        volume[body + depth * (1 + 0.25 * smooth_field(shape, 0.15, rng)) < 0] = value
        depth += rng.uniform(0.03, 0.09)
    if rng.random() < 0.3:  # Dry bone.
        depth = rng.uniform(0.02, 0.07)
        volume = ((body < 0) & (body > -depth * (1 + 0.3 * smooth_field(shape, 0.2, rng)))).float()
    for _ in range(3):
        organ = smooth_field(shape, rng.uniform(0.08, 0.25), rng) > rng.uniform(0, 1.2)
        volume[organ & (body < -depth)] *= rng.uniform(0.75, 1.25)
    busy = (smooth_field(shape, 0.4, rng) > rng.uniform(0, 0.8)) & (body < -0.04)
    field = smooth_field(shape, rng.uniform(0.08, 0.14), rng)
    volume[busy & (field > 0.5)] = rng.uniform(0.7, 1)
    volume[busy & (field > rng.uniform(0.8, 1.2))] = rng.choice([0, 0.6 * soft])
    return volume


def _scaled_walnut(shape: Shape, rng: Generator) -> Tensor:
    return walnut(shape, rng) / 0.06


KINDS = {
    "machined": _machined,
    "grown": _grown,
    "porous": _porous,
    "anatomical": _anatomical,
    "walnut": _scaled_walnut,
    "brain": brain,
}


def generate(kind: str, shape: Shape, oversampling: int, rng: Generator) -> Tensor:
    """An object of one of `KINDS` on a fine grid, with `oversampling` voxels to the scan's one."""
    volume = KINDS[kind](shape, rng)
    shading = rng.uniform(0, 0.08) * smooth_field(shape, 0.3, rng)
    texture = np.exp(rng.uniform(-5, -2)) * smooth_field(shape, rng.uniform(0.02, 0.06), rng)
    volume = volume * (1 + shading + texture).clamp(min=0)
    if rng.random() < 0.3:  # Air is seldom exactly zero in a volume that was itself measured.
        volume += rng.uniform(0, 0.06) * (1 + 0.3 * smooth_field(shape, 0.03, rng)).clamp(min=0)
    if rng.random() < 0.3:  # A volume that is flat, and padded to the scan's shape.
        axis = int(rng.integers(3))
        cut = round(shape[axis] * rng.uniform(0.05, 0.2))
        padding = [cut * (side // 2 == 2 - axis) for side in range(6)]
        volume = F.pad(volume.narrow(axis, cut, shape[axis] - 2 * cut), padding)
    blur = oversampling * (rng.uniform(0.15, 0.33) if rng.random() < 0.8 else 0.5)
    return torch.from_numpy(gaussian_filter(volume.numpy(), blur))


def close_up(kind: str, shape: Shape, oversampling: int, rng: Generator) -> Tensor:
    """A part of an object that is wider than the field of view, and so reaches its border."""
    (depth, rows, columns), zoom = shape, rng.uniform(1.15, 1.7)
    whole = generate(kind, (depth, round(zoom * rows), round(zoom * columns)), oversampling, rng)
    top, left = rng.integers(np.subtract(whole.shape[1:], shape[1:]) + 1)
    return whole[:, top : top + rows, left : left + columns].contiguous()


def crop(volume: Tensor, oversampling: int, rng: Generator) -> Tensor:
    """A generated object as a scanned part of a body would be after resampling.

    It ends in flat faces that lie between voxels, and it may be smoother and stand in faint air.
    """
    if rng.random() < 0.5:
        blur = oversampling * rng.uniform(0.3, 0.6)
        volume = torch.from_numpy(gaussian_filter(volume.numpy(), blur))
    if rng.random() < 0.5:
        volume = volume.clamp(min=rng.uniform(0.01, 0.06))
    cut = oversampling * round(len(volume) / oversampling * rng.uniform(0.12, 0.3))
    return F.pad(volume[cut : len(volume) - cut], (0, 0, 0, 0, cut, cut))

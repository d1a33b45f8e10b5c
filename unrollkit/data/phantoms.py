"""Seeded objects with the kind of structure that real scans have: folds, thin walls, texture."""

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from torch import Tensor

from unrollkit.operators.box import Shape

#: Attenuation in 1/mm, as measured in Walnut-CBCT.
_SHELL, _KERNEL = 0.058, 0.04
_FIELD_GRID = 48


def coordinates(shape: Shape) -> list[Tensor]:
    """Voxel centres along z, y and x, broadcastable, with the longest side from -1 to 1."""
    axes = [(2 * torch.arange(n) + 1 - n) / max(shape) for n in shape]
    return [axis.view(-1, *[1] * (2 - i)) for i, axis in enumerate(axes)]


def smooth_field(shape: Shape, width: float, rng: np.random.Generator) -> Tensor:
    """Gaussian noise of unit variance, blurred to `width` in the units of `coordinates`."""
    grid = [max(2, round(_FIELD_GRID * n / max(shape))) for n in shape]
    noise = gaussian_filter(rng.standard_normal(grid), width * _FIELD_GRID / 2, mode="wrap")
    coarse = torch.from_numpy((noise - noise.mean()) / noise.std()).float()
    return F.interpolate(coarse[None, None], size=shape, mode="trilinear")[0, 0]


def _ellipsoid(
    shape: Shape, radii: np.ndarray, tilt: float, rng: np.random.Generator
) -> list[Tensor]:
    """Coordinates in which a slightly shifted and tilted ellipsoid is the unit ball."""
    z, y, x = (axis - rng.uniform(-0.04, 0.04) for axis in coordinates(shape))
    turn = Rotation.from_rotvec(rng.normal(0, tilt, 3)).as_matrix() / radii[:, None]
    return [a * z + b * y + c * x for a, b, c in turn.tolist()]


def walnut(shape: Shape, rng: np.random.Generator) -> Tensor:
    """A ridged shell, thin septa and a folded kernel, in 1/mm."""
    extent = np.array(shape) / max(shape)
    # In a flat volume, a nut that is tilted far would stick out.
    tilt = 0.6 * extent.min() ** 2
    along, across, side = _ellipsoid(shape, rng.uniform(0.7, 0.86, 3) * extent, tilt, rng)
    radius = (along**2 + across**2 + side**2).sqrt_()
    radius += 0.025 * smooth_field(shape, 0.25, rng)
    inner_wall = rng.uniform(0.86, 0.9) + 0.02 * smooth_field(shape, 0.08, rng)
    shell = (radius < 1 + 0.012 * smooth_field(shape, 0.05, rng)) & (radius > inner_wall)
    warp = 0.07 * smooth_field(shape, 0.2, rng)
    to_septum = torch.minimum((across + warp).abs(), (side - warp).abs() + 0.1 * along.relu())
    septa = (to_septum < 0.022) & (radius < 0.9)
    folds = smooth_field(shape, rng.uniform(0.12, 0.16), rng)
    room = radius < 0.75 + 0.03 * smooth_field(shape, 0.08, rng)
    kernel = room & (to_septum > 0.09) & (folds.abs() > 0.25) & (folds < 1.6)
    volume = _KERNEL * rng.uniform(0.9, 1.1) * kernel
    volume[septa] = 0.8 * _SHELL
    volume[shell] = _SHELL * rng.uniform(0.92, 1.08)
    return volume * (1 + 0.04 * smooth_field(shape, 0.06, rng))


def brain(shape: Shape, rng: np.random.Generator) -> Tensor:
    """A T1-like head: scalp, skull, folded cortex, white matter and ventricles.

    The first axis is a stack of slices: a short one holds the middle of the head.
    """
    extent = np.array([max(shape), *shape[1:]]) / max(shape)
    up, front, side = _ellipsoid(shape, rng.uniform(0.76, 0.9, 3) * extent, 0.12, rng)
    radius = (up**2 + front**2 + side**2).sqrt_() + 0.012 * smooth_field(shape, 0.3, rng)
    sulci = smooth_field(shape, rng.uniform(0.08, 0.1), rng).abs()
    # The distance to a sulcus, roughly. Sulci fade out towards the middle.
    depth = torch.minimum(sulci + 4 * (0.62 - radius).relu(), 12 * side.abs() + (radius < 0.3))
    depth = torch.minimum(depth, 9 * (0.84 - radius))
    fluid, grey, white, scalp = np.array([0.15, 0.52, 0.78, 0.95]) * rng.uniform(0.9, 1.1, 4)
    volume = torch.zeros(shape)
    volume[radius < 1] = scalp
    volume[radius < 0.93] = 0.06
    volume[radius < 0.86] = fluid
    volume[depth > 0.12] = grey
    volume[depth > 0.6] = white
    horn = (side.abs() - 0.1 - 0.5 * front**2) / rng.uniform(0.05, 0.09)
    ventricles = horn**2 + (front / 0.36) ** 2 + (up / 0.22) ** 2
    volume[ventricles + 0.2 * smooth_field(shape, 0.1, rng) < 1] = fluid
    shading = 0.06 * smooth_field(shape, 0.4, rng) + 0.03 * smooth_field(shape, 0.04, rng)
    return volume * (1 + shading)

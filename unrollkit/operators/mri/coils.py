"""Coil sensitivity maps from the fully sampled centre of k-space."""

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import as_array, as_tensor
from unrollkit.operators.fourier import ifft2c, to_channels, to_complex
from unrollkit.operators.mri.masks import as_mask, centred_grid
from unrollkit.operators.mri.noncartesian import NonCartesianMRI

# The first gap in the mask must be at least this far from DC: a full centre of 3x3.
_LEAST_RADIUS = 2


def estimate_coil_maps(kspace: Tensor, mask: Tensor | np.ndarray) -> Tensor:
    """Low-resolution coil images divided by their root sum of squares, so that Σ|map|² ≤ 1.

    Only the largest disc around DC that `mask` samples in full is read, under a window against
    ringing. The maps take up the object's smooth phase. A mask without a gap gives the maps for
    which Aᴴy is the root-sum-of-squares image itself.

    :param kspace: (coils, nx, ny, nz), complex, centred over the last two axes.
    :param mask: (ny, nz).
    """
    if kspace.ndim != 4 or not kspace.is_complex():
        raise UnrollkitError(
            "Coil maps need complex k-space of shape (coils, nx, ny, nz), "
            f"got {kspace.dtype} of shape {tuple(kspace.shape)}"
        )
    sampled = as_mask(as_array(mask), kspace.shape[-2:])
    window = as_tensor(_centre_window(sampled), kspace.device)
    maps = torch.empty(kspace.shape, dtype=torch.complex64, device=kspace.device)
    for index in range(kspace.shape[1]):
        maps[:, index] = _over_rss(ifft2c(kspace[:, index].to(torch.complex128) * window))
    return maps


def gridded_coil_maps(
    kspace: Tensor, trajectory: np.ndarray, shape: tuple[int, ...], radius: float
) -> Tensor:
    """The same from the samples within `radius` cycles per field of view of the centre.

    :param kspace: complex, (coils, samples), or (coils, slices, samples) for a 2D trajectory.
    """
    distance = np.linalg.norm(trajectory, axis=1)
    if not (distance < _LEAST_RADIUS).any():
        raise UnrollkitError(
            "Coil maps need samples at the centre of k-space, but the nearest is "
            f"{distance.min():.3g} cycles per field of view away. Is it centred on zero?"
        )
    near = distance < radius
    centre = NonCartesianMRI(trajectory[near], np.broadcast_to(np.complex64(1), (1, *shape)))
    windowed = kspace[..., near] * as_tensor(_window(distance[near], radius).astype("f4"))
    windowed /= windowed.abs().max().clamp_min(torch.finfo(torch.float32).tiny)
    images = [to_complex(centre._gridded(to_channels(coil))) for coil in windowed.split(1)]
    return _over_rss(torch.cat(images))


def _over_rss(images: Tensor) -> Tensor:
    rss = torch.view_as_real(images).square().sum(0).sum(-1).sqrt()
    return images / rss.clamp_min(torch.finfo(torch.float32).tiny)


def _window(distance: np.ndarray, radius: float) -> np.ndarray:
    return np.sqrt(np.cos(np.pi / 2 * np.minimum(distance / radius, 1))) * (distance < radius)


def _centre_window(mask: np.ndarray) -> np.ndarray:
    distance = np.hypot(*centred_grid(mask.shape))
    radius = distance[~mask].min(initial=np.inf)
    if radius < _LEAST_RADIUS:
        raise UnrollkitError(
            "Coil maps need a fully sampled centre of at least 3x3 around index "
            f"{tuple(n // 2 for n in mask.shape)}, but the mask has a gap {radius:.1f} points "
            "from there: check that k-space is centred, or sample a larger centre"
        )
    return _window(distance, radius)

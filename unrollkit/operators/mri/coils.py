"""Coil sensitivity maps from the fully sampled centre of k-space."""

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import as_array, as_tensor
from unrollkit.operators.fourier import ifft2c
from unrollkit.operators.mri.masks import as_mask, centred_grid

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
        images = ifft2c(kspace[:, index].to(torch.complex128) * window)
        rss = torch.view_as_real(images).square().sum(0).sum(-1).sqrt()
        maps[:, index] = images / rss.clamp_min(torch.finfo(torch.float32).tiny)
    return maps


def _centre_window(mask: np.ndarray) -> np.ndarray:
    distance = np.hypot(*centred_grid(mask.shape))
    radius = distance[~mask].min(initial=np.inf)
    if radius < _LEAST_RADIUS:
        raise UnrollkitError(
            "Coil maps need a fully sampled centre of at least 3x3 around index "
            f"{tuple(n // 2 for n in mask.shape)}, but the mask has a gap {radius:.1f} points "
            "from there: check that k-space is centred, or sample a larger centre"
        )
    return np.sqrt(np.cos(np.pi / 2 * np.minimum(distance / radius, 1))) * (distance < radius)

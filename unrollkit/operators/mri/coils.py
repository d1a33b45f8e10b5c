"""Coil sensitivity maps from the fully sampled centre of k-space."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import as_array, as_tensor
from unrollkit.operators.fourier import ifft2c, to_channels, to_complex
from unrollkit.operators.mri.masks import as_mask, centred_grid
from unrollkit.operators.mri.noncartesian import NonCartesianMRI
from unrollkit.progress import tracked

# The first gap in the mask must be at least this far from DC: a full centre of 3x3.
_LEAST_RADIUS = 2
#: ESPIRiT's patch size, how far from DC it takes patches, and its steps.
_KERNEL, _CALIBRATED, _STEPS = 4, 14, 3
#: The singular value, relative to the largest, below which a patch's pattern counts as noise.
_THRESHOLD = 0.004


def estimate_coil_maps(kspace: Tensor, mask: Tensor | np.ndarray) -> Tensor:
    """`low_resolution_maps`, refined towards ESPIRiT's by a few steps of its power iteration.

    Dividing blurred images is wrong where the object has edges or jumps in phase, and ESPIRiT is
    not. Stopped early, it keeps the object's smooth phase, and fails gently on a small centre.
    """
    return _maps(kspace, mask, refine=True)


def low_resolution_maps(kspace: Tensor, mask: Tensor | np.ndarray) -> Tensor:
    """Low-resolution coil images divided by their root sum of squares, so that Σ|map|² ≤ 1.

    Only the largest disc around DC that `mask` samples in full is read, under a window against
    ringing. The maps take up the object's smooth phase. A mask without a gap gives the maps for
    which Aᴴy is the root-sum-of-squares image itself.

    :param kspace: (coils, nx, ny, nz), complex, centred over the last two axes.
    :param mask: (ny, nz).
    """
    return _maps(kspace, mask, refine=False)


def _maps(kspace: Tensor, mask: Tensor | np.ndarray, refine: bool) -> Tensor:
    if kspace.ndim != 4 or not kspace.is_complex():
        raise UnrollkitError(
            "Coil maps need complex k-space of shape (coils, nx, ny, nz), "
            f"got {kspace.dtype} of shape {tuple(kspace.shape)}"
        )
    sampled = as_mask(as_array(mask), kspace.shape[-2:])
    window = as_tensor(_centre_window(sampled), kspace.device)
    maps = torch.empty(kspace.shape, dtype=torch.complex64, device=kspace.device)
    for index in tracked("Coil maps", range(kspace.shape[1]), kspace.shape[1]):
        plane = kspace[:, index].to(torch.complex128)
        low = plane * window
        if refine and len(plane) > 1 and not sampled.all():
            _refine(low, plane, as_tensor(sampled, kspace.device))
        maps[:, index] = _over_rss(ifft2c(low))
    return maps


def _refine(low: Tensor, plane: Tensor, mask: Tensor) -> None:
    """Project the patches of `low`, in place, on the span of the measured patches of `plane`."""

    def middle(array: Tensor, reach: int) -> Tensor:
        rows, columns = (slice(max(0, n // 2 - reach), n // 2 + reach) for n in mask.shape)
        return array[..., rows, columns]

    if min(mask.shape) < _KERNEL:
        return
    whole = F.unfold(middle(mask, _CALIBRATED).float()[None], _KERNEL).amin(0) > 0
    if whole.sum() < _KERNEL**2:
        return
    patches = F.unfold(middle(plane, _CALIBRATED), _KERNEL)[:, whole]
    energies, basis = torch.linalg.eigh(patches @ patches.mH)
    # A soft threshold on the singular values. With much noise it keeps all, and changes nothing.
    kept = 1 / (1 + (_THRESHOLD**2 * energies[-1] / energies).square()).nan_to_num(math.inf)
    projection = (basis * kept) @ basis.mH / _KERNEL**2
    centre, edge = middle(low, _CALIBRATED + _STEPS * _KERNEL), _KERNEL - 1
    for _ in range(_STEPS):
        projected = projection @ F.unfold(centre, _KERNEL, padding=edge)
        centre.copy_(F.fold(projected, centre.shape[1:], _KERNEL, padding=edge))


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
    window = as_tensor(_window(distance[near], radius).astype("f4"), kspace.device)
    windowed = kspace[..., near] * window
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

"""Coil sensitivity maps from the fully sampled centre of k-space."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import fftn, fftshift, ifftn, ifftshift

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import as_array, as_tensor
from unrollkit.operators.fourier import fft2c, ifft2c, to_channels, to_complex
from unrollkit.operators.mri.masks import as_mask, centred_grid
from unrollkit.operators.mri.noncartesian import NonCartesianMRI
from unrollkit.operators.noise import (
    CALIBRATED,
    KERNEL,
    centre_patches,
    kspace_noise,
    middle,
    readout_noise,
)
from unrollkit.progress import tracked

# The first gap in the mask must be at least this far from DC: a full centre of 3x3.
_LEAST_RADIUS = 2
#: Steps of ESPIRiT's power iteration.
_STEPS = 3
#: The singular value, relative to the largest, below which a patch's pattern counts as noise.
_THRESHOLD = 0.004
#: A coil image counts in the maps where it has this many times the power of its noise.
_CLEAR = 120


def estimate_coil_maps(kspace: Tensor, mask: Tensor | np.ndarray) -> Tensor:
    """`low_resolution_maps`, refined towards ESPIRiT's by a few steps of its power iteration.

    Dividing blurred images is wrong where the object has edges or jumps in phase, and ESPIRiT is
    not. Stopped early, it keeps the object's smooth phase, and fails gently on a small centre.
    Maps that hold the scan's noise turn it into signal, so they are smoother where it is strong.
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
    radius, taken = _centre_radius(sampled), as_tensor(sampled, kspace.device)
    noise = kspace_noise(kspace, taken) if refine else 0.0
    windows = _windows(sampled.shape, radius, kspace.device)[: None if noise else 1]
    maps = torch.empty(kspace.shape, dtype=torch.complex64, device=kspace.device)
    for index in tracked("Coil maps", range(kspace.shape[1]), kspace.shape[1]):
        unit = float((kspace[:, index] * taken).abs().max()) or 1.0
        plane, power = (kspace[:, index] / unit).to(torch.complex64), 2 * (noise / unit) ** 2
        images = _above_noise(plane, windows, power)
        is_exact = sampled.all() and power < 1e-6 * float(plane.abs().square().mean())
        if refine and len(plane) > 1 and not is_exact:
            _refine(low := fft2c(images), plane, taken, power)
            images = ifft2c(low)
        maps[:, index] = _over_rss(images)
    return maps


def _above_noise(kspace: Tensor, windows: list[Tensor], power: Tensor | float) -> Tensor:
    """Coil images with, at each voxel, the widest window whose image stands clear of the noise.

    `power` is that of the noise in the centred `kspace`.
    """
    axes = tuple(range(-windows[0].ndim, 0))

    def through(window: Tensor) -> Tensor:
        return ifftn(ifftshift(kspace * window, axes), dim=axes, norm="ortho")

    images = through(windows[-1])
    for window in windows[-2::-1]:
        finer = through(window)
        ratio = _CLEAR * (power * window.square()).mean() / finer.abs().square().mean(0)
        images += finer.sub_(images) / (1 + ratio.square().nan_to_num())
    return fftshift(images, axes)


def _refine(low: Tensor, plane: Tensor, mask: Tensor, power: float) -> None:
    """Project the patches of `low`, in place, on the span of the measured patches of `plane`."""
    if (patches := centre_patches(plane, mask)) is None:
        return
    energies, basis = torch.linalg.eigh(patches @ patches.mH)
    # A soft threshold on the singular values. Those of noise end at σ (√rows + √columns).
    least = _THRESHOLD**2 * energies[-1] + power * sum(map(math.sqrt, patches.shape)) ** 2
    kept = 1 / (1 + (least / energies).square()).nan_to_num(math.inf)
    projection = ((basis * kept) @ basis.mH / KERNEL**2).to(low.dtype)
    centre, edge = middle(low, CALIBRATED + _STEPS * KERNEL), KERNEL - 1
    for _ in range(_STEPS):
        projected = projection @ F.unfold(centre, KERNEL, padding=edge)
        centre.copy_(F.fold(projected, centre.shape[1:], KERNEL, padding=edge))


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
    near, unit = distance < radius, float(kspace.abs().max()) or 1.0
    ones, axes = np.broadcast_to(np.complex64(1), (1, *shape)), [*range(-trajectory.shape[1], 0)]
    centre, kspace = NonCartesianMRI(trajectory[near], ones, centre_only=True), kspace / unit
    window = as_tensor(_window(distance[near], radius).astype("f4"), kspace.device)

    def gridded(coil: Tensor) -> Tensor:
        image = to_complex(centre._gridded(to_channels(coil[..., near] * window)))
        return fftshift(fftn(ifftshift(image, axes), dim=axes, norm="ortho"), axes)

    draw = torch.randn(1, 2, *kspace.shape[1:], generator=torch.Generator().manual_seed(0))
    noise = gridded(to_complex(draw).to(kspace)) * readout_noise(kspace, as_tensor(trajectory))
    windows = _windows(shape[axes[0] :], radius, kspace.device)
    windows[0] = torch.ones_like(windows[0])  # The samples have been through that one.
    spectra = torch.cat([gridded(coil) for coil in kspace.split(1)])
    return _over_rss(_above_noise(spectra, windows, noise.abs().square()))


def _over_rss(images: Tensor) -> Tensor:
    rss = torch.view_as_real(images).square().sum(0).sum(-1).sqrt()
    return images / rss.clamp_min(torch.finfo(torch.float32).tiny)


def _window(distance: np.ndarray, radius: float) -> np.ndarray:
    return np.sqrt(np.cos(np.pi / 2 * np.minimum(distance / radius, 1))) * (distance < radius)


def _windows(shape: tuple[int, ...], radius: float, device: torch.device) -> list[Tensor]:
    """The window of that radius on a grid, and ever narrower ones."""
    radii = [radius, *(r for n in (2, 4, 8, 16) if (r := min(radius, 48) / n) >= 2)]
    distance = np.linalg.norm(centred_grid(shape), axis=0)
    return [as_tensor(_window(distance, r).astype("f4"), device) for r in radii]


def _centre_radius(mask: np.ndarray) -> float:
    radius = np.hypot(*centred_grid(mask.shape))[~mask].min(initial=np.inf)
    if radius < _LEAST_RADIUS:
        raise UnrollkitError(
            "Coil maps need a fully sampled centre of at least 3x3 around index "
            f"{tuple(n // 2 for n in mask.shape)}, but the mask has a gap {radius:.1f} points "
            "from there: check that k-space is centred, or sample a larger centre"
        )
    return radius

"""The strength of a scan's noise, from its measurements alone.

The finest diagonal detail of a view or a coil's image is noise, except where the object has edges.
"""

import math

import torch
import torch.nn.functional as F
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.fourier import ifft2c, to_complex
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.noncartesian import NonCartesianMRI

#: The views or slices that are read, and the side of the blocks that they are cut into.
_MOST, _BLOCK = 16, 8
#: The median magnitude of unit noise.
_MEDIAN = 0.6745
#: The side of a patch of k-space, and how far from DC patches are taken.
KERNEL, CALIBRATED = 4, 14
#: Noise that is correlated between coils has weaker patterns than white noise, by about this much.
_CORRELATED = 1.3


def noise_level(y: Tensor, physics: LinearPhysics) -> float:
    """The standard deviation of the noise in each real number of one scan `y`, in its units.

    Where it varies, as in CT, this is its root mean square. It errs high where edges or
    texture outweigh the noise, and is 0 for an unknown operator.
    """
    if isinstance(physics, ConeBeam):
        return _in_views(_some(y[0, 0].transpose(0, 1)))
    if isinstance(physics, CartesianMRI):
        return kspace_noise(to_complex(y[:, :, :, :: -(-y.shape[3] // _MOST)])[0], physics.mask)
    if isinstance(physics, NonCartesianMRI):
        return readout_noise(to_complex(y)[0], physics.trajectory)
    return 0.0


def kspace_noise(kspace: Tensor, mask: Tensor) -> float:
    """From centred k-space (coils, slices, ny, nz), by two measures that signal can only raise."""
    mask, generator = mask.to(kspace.device), torch.Generator().manual_seed(0)
    kspace = _some(kspace.transpose(0, 1)).transpose(0, 1) * mask
    unit = float(kspace.abs().max()) or 1.0
    white = to_complex(torch.randn(1, 2, *kspace.shape, generator=generator))[0].to(kspace.device)
    detail, patches = (
        unit * math.sqrt(power(kspace / unit, mask) / known)
        if 0 < (known := power(white, mask)) < math.inf
        else math.inf
        for power in (_quiet_detail, _weak_patterns)
    )
    return min(detail, _CORRELATED * patches) if detail < math.inf else 0.0


def _quiet_detail(kspace: Tensor, mask: Tensor) -> float:
    """The power of the finest diagonal detail, in the quietest part of the image."""
    rows, columns = (
        torch.sin(math.pi * (torch.arange(n) - n // 2 + (n == 1) / 2) / n) ** 2 for n in mask.shape
    )
    fine = (rows[:, None] * columns).to(mask.device) * mask
    power = torch.stack([ifft2c(coil * fine).abs().square() for coil in kspace]).sum(0)
    block = [min(_BLOCK, side) for side in mask.shape]
    return float(F.avg_pool2d(power, block, _BLOCK // 2).quantile(0.15))


def _weak_patterns(kspace: Tensor, mask: Tensor) -> float:
    """The power of the weaker patterns in the centre's patches, which no coil images produce."""
    plane = kspace[:, kspace.shape[1] // 2]
    levels = plane[:, mask].abs().median(1).values  # Some coils are noisier, and some are dead.
    if (patches := centre_patches((plane / levels[:, None, None])[levels > 0], mask)) is None:
        return math.inf
    return (float(torch.linalg.svdvals(patches).quantile(0.25)) * _rms(levels)) ** 2


def centre_patches(plane: Tensor, mask: Tensor) -> Tensor | None:
    """ESPIRiT's calibration matrix of (coils, ny, nz). None for one coil, or too small a centre."""
    if len(plane) < 2 or min(mask.shape) < KERNEL:
        return None
    whole = F.unfold(middle(mask, CALIBRATED).float()[None], KERNEL).amin(0) > 0
    patches = F.unfold(middle(plane, CALIBRATED), KERNEL)[:, whole].to(torch.complex128)
    return patches if whole.sum() >= KERNEL**2 else None


def middle(kspace: Tensor, reach: int) -> Tensor:
    rows, columns = (slice(max(0, n // 2 - reach), n // 2 + reach) for n in kspace.shape[-2:])
    return kspace[..., rows, columns]


def readout_noise(kspace: Tensor, trajectory: Tensor) -> float:
    """From samples (coils, ..., samples): fourth differences along the outer half of them."""
    radius = trajectory.norm(dim=1).to(kspace.device)
    if len(radius) < 5:
        return 0.0
    detail = torch.view_as_real(kspace.diff(4)[..., radius[2:-2] >= radius[2:-2].median()])
    return _rms(detail.abs().flatten(1).median(1).values) / (_MEDIAN * math.sqrt(70))


def _in_views(views: Tensor) -> float:
    """Each block has its own median, as fewer photons cross the object than the air."""
    gain = _MEDIAN
    for dim in (1, 2):
        if views.shape[dim] > 2:
            views, gain = views.diff(2, dim), gain * math.sqrt(6)
    block = tuple(min(_BLOCK, side) for side in views.shape[1:])
    return _rms(F.unfold(views.abs()[:, None], block, stride=block).median(1).values) / gain


def _some(items: Tensor) -> Tensor:
    return items[:: -(-len(items) // _MOST)]


def _rms(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt())

"""The strength of a scan's noise, from its measurements alone.

The finest diagonal detail of a view or a coil's image is noise, except where the object has edges.
"""

import math
from collections.abc import Iterable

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


def noise_level(y: Tensor, physics: LinearPhysics) -> float:
    """The standard deviation of the noise in each real number of one scan `y`, in its units.

    Where it varies, as in CT, this is its root mean square. It errs high where aliasing or
    texture outweighs the noise, and is 0 for an unknown operator.
    """
    if isinstance(physics, ConeBeam):
        return _in_views(_some(y[0, 0].transpose(0, 1)))
    if isinstance(physics, CartesianMRI):
        return kspace_noise(to_complex(y[:, :, :, :: -(-y.shape[3] // _MOST)])[0], physics.mask)
    if isinstance(physics, NonCartesianMRI):
        return readout_noise(to_complex(y)[0], physics.trajectory)
    return 0.0


def kspace_noise(kspace: Tensor, mask: Tensor) -> float:
    """From centred k-space (coils, slices, ny, nz): the image's quietest part, against noise's."""
    rows, columns = (
        torch.sin(math.pi * (torch.arange(n) - n // 2 + (n == 1) / 2) / n) ** 2 for n in mask.shape
    )
    fine = (rows[:, None] * columns * mask.cpu()).to(kspace.device)
    coils = _some(kspace.transpose(0, 1)).transpose(0, 1) * fine
    unit, generator = float(coils.abs().max()) or 1.0, torch.Generator().manual_seed(0)
    white = (torch.randn(1, 2, *coil.shape, generator=generator) for coil in coils)

    def quiet(coils: Iterable[Tensor]) -> float:
        power = torch.stack([ifft2c(coil).abs().square() for coil in coils]).sum(0)
        block = [min(_BLOCK, side) for side in mask.shape]
        return float(F.avg_pool2d(power, block, _BLOCK // 2).quantile(0.15))

    of_unit_noise = quiet(to_complex(each)[0].to(fine.device) * fine for each in white)
    return unit * math.sqrt(quiet(coils / unit) / (of_unit_noise or math.inf))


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
    block = [min(_BLOCK, side) for side in views.shape[1:]]
    return _rms(F.unfold(views.abs()[:, None], block, stride=block).median(1).values) / gain


def _some(items: Tensor) -> Tensor:
    return items[:: -(-len(items) // _MOST)]


def _rms(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt())

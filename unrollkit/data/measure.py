"""From one item of the catalog to its sparse scans, simulated or cut from a measured one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.data import phantoms as _phantoms
from unrollkit.data import simulate as _simulate
from unrollkit.data.catalog import Item, samplings
from unrollkit.data.formats.discover import read_masks
from unrollkit.data.formats.scans import read_scan
from unrollkit.data.formats.volumes import read_volume_with_spacing
from unrollkit.data.resample import resample
from unrollkit.operators.box import Box, as_shape
from unrollkit.operators.fourier import ifft2c, to_channels, to_complex
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps
from unrollkit.operators.mri.masks import poisson_disc
from unrollkit.settings.run import Settings


@dataclass(frozen=True)
class Measured:
    """One sampling of one volume."""

    label: str
    y: Tensor
    physics: LinearPhysics
    #: What training aims at, (1, C, z, y, x).
    target: Tensor
    #: What scores are taken against, where that is not `target`: MRI's root sum of squares.
    reference: Tensor | None = None
    #: The part that is scored, where the rest is padding.
    region: Box | None = None
    notes: tuple[str, ...] = ()


def measure(
    item: Item, settings: Settings, physics: LinearPhysics | None, device: str
) -> Iterator[Measured]:
    """Every sampling of `item`. Noise and masks follow from its content and `data.seed`."""
    rng = np.random.default_rng([int(item.content[:16], 16), settings.data.seed])
    if item.source is None or item.source.kind == "volume":
        yield from _simulated(item, settings, physics, rng, device)
    elif item.source.kind == "kspace":
        scan = read_scan(item.source.path)
        kspace, acquired = to_complex(scan.y)[0], scan.physics.mask.numpy()
        yield from _undersampled(kspace, kspace, item, settings, rng, acquired, None)
    else:
        target = None
        for label, views in samplings(settings).items():
            scan = read_scan(item.source.path, views=int(views), target=target is None)
            target = scan.target if target is None else target
            assert target is not None, "the catalog admits only scans with a ground truth"
            yield Measured(label, scan.y, scan.physics, target, notes=scan.notes)


def _fine_volume(
    item: Item, settings: Settings, rng: np.random.Generator
) -> tuple[Tensor, Box | None]:
    finer, mri = settings.data.oversampling, settings.modality == "mri"
    if item.source is not None:
        return resample(*read_volume_with_spacing(item.source.path), item.shape, finer, mri)
    shape = as_shape([n * finer for n in item.shape], "data.shape")
    return (_phantoms.brain if mri else _phantoms.walnut)(shape, rng), None


def _simulated(
    item: Item,
    settings: Settings,
    physics: LinearPhysics | None,
    rng: np.random.Generator,
    device: str,
) -> Iterator[Measured]:
    data, finer = settings.data, settings.data.oversampling

    def noisy(clean: Tensor) -> Tensor:
        return _simulate.add_noise(clean, data.noise, rng)

    if item.array is not None:
        target, region = torch.from_numpy(item.array)[None], None
    else:
        fine, region = _fine_volume(item, settings, rng)
        target = F.avg_pool3d(fine[None, None], finer)
    if physics is not None:
        (label,) = samplings(settings)
        yield Measured(label, noisy(physics.A(target.to(device))), physics, target, region=region)
    elif settings.modality == "mri":
        clean = _simulate.coil_kspace(fine, finer, data.coils, rng)
        yield from _undersampled(noisy(clean), clean, item, settings, rng, None, region)
    else:
        for label, views in samplings(settings).items():
            y = noisy(_simulate.project(fine.to(device), finer, data.detector, int(views)))
            scanner = _simulate.scanner(item.shape, data.detector, int(views))
            yield Measured(label, y, scanner, target, region=region)


def _undersampled(
    kspace: Tensor,
    truth: Tensor,
    item: Item,
    settings: Settings,
    rng: np.random.Generator,
    acquired: np.ndarray | None,
    region: Box | None,
) -> Iterator[Measured]:
    """Mask `kspace` at each rate. The maps see only what the mask keeps."""
    images = ifft2c(truth)
    reference = images.abs().square().sum(0).sqrt()[None, None]
    for label, rate in samplings(settings).items():
        if rate in item.masks:
            mask = rng.choice(read_masks(item.masks[rate])) & acquired
        else:
            seed, radius = int(rng.integers(2**31)), settings.data.centre_radius
            mask = poisson_disc(item.shape[1:], rate, seed, radius, acquired)
        kept = kspace * torch.from_numpy(mask)
        maps = estimate_coil_maps(kept, mask)
        target = to_channels((maps.conj() * images).sum(0)[None])
        physics = CartesianMRI(mask, maps)
        yield Measured(label, to_channels(kept[None]), physics, target, reference, region)

"""Simulated scanners. They measure a finer grid than the one that is reconstructed."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftn, fftshift, ifftn, ifftshift
from torch.nn.functional import avg_pool3d

from unrollkit.data.phantoms import coordinates, smooth_field
from unrollkit.data.scanner import refined
from unrollkit.operators.box import Shape, as_shape
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.fourier import fft2c
from unrollkit.operators.mri.nufft import Nufft

_WIDTH_MM = 50.0
_SOURCE_TO_AXIS_MM = 150.0
_SOURCE_TO_DETECTOR_MM = 300.0


def scanner(shape: Shape, detector: tuple[int, int], views: int) -> ConeBeam:
    """A full circle around a volume 50 mm long, on pixels just large enough to see all of it."""
    voxel = _WIDTH_MM / max(shape)
    radius = math.hypot(*shape[1:]) * voxel / 2
    width = 2 * _SOURCE_TO_DETECTOR_MM * math.tan(math.asin(radius / _SOURCE_TO_AXIS_MM))
    height = shape[0] * voxel * _SOURCE_TO_DETECTOR_MM / (_SOURCE_TO_AXIS_MM - radius)
    geometry = ConeBeamGeometry.circular(
        views,
        volume_shape=shape,
        voxel_size=voxel,
        source_to_axis=_SOURCE_TO_AXIS_MM,
        source_to_detector=_SOURCE_TO_DETECTOR_MM,
        pixel_size=max(height / detector[0], width / detector[1]),
        detector_shape=detector,
    )
    return ConeBeam(geometry)


def add_noise(clean: Tensor, level: float, rng: np.random.Generator) -> Tensor:
    """Add white Gaussian noise whose norm is `level` times the signal's."""
    if clean.is_complex():
        return torch.view_as_complex(add_noise(torch.view_as_real(clean), level, rng))
    noise = torch.from_numpy(rng.standard_normal(clean.shape, dtype=np.float32))
    return clean.add(noise.to(clean.device), alpha=level * float(clean.square().mean().sqrt()))


def project(fine: Tensor, ct: ConeBeam) -> Tensor:
    """Noiseless views of a volume on a finer grid than `ct`'s, from a finer detector, binned."""
    finer = len(fine) // ct.volume_shape[0]
    y = ConeBeam(refined(ct.geometry, finer), ct.backend).A(fine[None, None])
    return avg_pool3d(y, (finer, 1, finer))


def ring_images(fine: Tensor, coils: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """A magnitude volume with a smooth phase, as each of a ring of coils sees it."""
    shape = as_shape(fine.shape, "data.shape")
    image = torch.polar(fine, 0.8 * smooth_field(shape, 0.5, rng))
    along, down, across = coordinates(shape)
    turn = rng.uniform(0, 2 * math.pi)
    for coil in range(coils):
        angle = turn + 2 * math.pi * coil / coils
        dy, dx = down - 1.5 * math.sin(angle), across - 1.5 * math.cos(angle)
        squared = (along - 0.3 * (-1) ** coil) ** 2 + dy**2 + dx**2
        phase = (torch.atan2(dy, dx) + rng.uniform(0, 2 * math.pi)).expand(shape)
        yield image * torch.polar(squared.rsqrt(), phase)


def coil_kspace(images: Iterable[Tensor], shape: Shape, finer: int) -> Tensor:
    """Noiseless k-space (coils, *shape) of the coils' images on a finer grid.

    Only the middle of the fine k-space is kept, so edges ring as they do in a scanner.
    """
    middle = [_middle(n * finer, finer) for n in shape[1:]]
    slices = (seen.unflatten(0, (-1, finer)).mean(1) for seen in images)
    return torch.stack([fft2c(each)[:, middle[0], middle[1]] / finer for each in slices])


def radial_trajectory(shape: Shape, spokes: int) -> np.ndarray:
    """(samples, 3): spokes through the centre in evenly spread directions, oversampled twofold."""
    index = np.arange(spokes)
    height, angle = (index + 0.5) / spokes, index * math.pi * (3 - math.sqrt(5))
    ring = np.sqrt(1 - height**2)
    directions = np.stack([height, ring * np.sin(angle), ring * np.cos(angle)], axis=1)
    readout = np.linspace(-0.5, 0.5, 2 * max(shape), endpoint=False)
    return (directions[:, None] * readout[:, None] * shape).reshape(-1, 3).astype(np.float32)


def coil_samples(
    fine: Iterable[Tensor], shape: Shape, finer: int, points: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Fine coil images' noiseless k-space at `points`, (coils, samples), and the coil images that
    a full Cartesian scan would give on the coarse grid."""
    sides = [n * finer for n in shape]
    transform, _ = Nufft(points, sides).transforms(torch.device("cpu"))
    middle, samples, images = tuple(_middle(n, finer) for n in sides), [], []
    for seen in fine:
        samples.append(transform(seen))
        kspace = fftshift(fftn(ifftshift(seen), norm="ortho"))[middle]
        images.append(fftshift(ifftn(ifftshift(kspace), norm="ortho")))
    return torch.stack(samples), torch.stack(images)


def _middle(side: int, finer: int) -> slice:
    """The frequencies of a fine axis that the coarse one has."""
    start = side // 2 - side // finer // 2
    return slice(start, start + side // finer)

"""Which of two reconstructions is closer to the truth, from measurements that neither saw."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.operators.cone_beam.held_out import HeldOutViews, coarser
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.fourier import fft2c, ifft2c, to_channels, to_complex
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.masks import centred_grid
from unrollkit.operators.mri.noncartesian import NonCartesianMRI

#: One in this many lines, samples or spokes is left out.
_EVERY = 8
#: The noise that is added to the kept k-space, as a share of its own.
_ADDED = 0.35
#: Noise below this share of the samples that were left out is as good as none.
_NEGLIGIBLE = 0.05
#: Views that are as blurred as the projector's need no sharpening. A result may go without it, at a
#: cost of this share of the change. TV alone must pay more, as it can always be made too sharp.
_UNSHARPENED = {True: 0.45, False: 0.75}
#: It must also win by more than noise could explain.
_CHANCE = 1.008
#: A smaller part of an MRI scan would leave the choice to chance.
_LEAST_VOXELS = 12_000


@dataclass(frozen=True)
class Score:
    """A result's relative error on what was left out. In MRI also the result, and an estimate of
    its difference from the truth whose noise it never saw."""

    error: float
    x: Tensor | None = None
    difference: Tensor | None = None
    #: In CT, how far the projector's blur can move the error. It does not grow with the noise.
    blur: float = 0.0

    def excess(self, other: "Score", doubt: float = 0.0) -> float:
        """How much larger its squared error is than the other's. In MRI that of the magnitudes.

        A share `doubt` of the squared `blur` is taken off, or in MRI of their squared distance.
        """
        if self.x is None or other.x is None or math.inf in (self.error, other.error):
            return self.error**2 - other.error**2 - doubt * self.blur**2
        assert self.difference is not None and other.difference is not None
        phase = torch.nn.functional.normalize(self.x + other.x, eps=1e-30)
        along = (phase * (self.difference + other.difference)).sum(1)
        apart = (self.x.norm(dim=1) - other.x.norm(dim=1)).double()
        return float((apart * (along - doubt * apart)).sum())


@dataclass(frozen=True)
class Trial:
    """A part of a scan to reconstruct from, and the judge of the results."""

    y: Tensor
    physics: LinearPhysics
    score: Callable[[Tensor], Score]
    #: How many of the scan's voxels span one of the trial's. Noise and TV's weight grow with it.
    coarseness: int = 1


def trials_of(y: Tensor, physics: LinearPhysics, noise: float, rival: bool) -> Iterator[Trial]:
    """The quickest first. A coarse one may accept a model, but is too rough to tune TV."""
    if rival and type(physics) is ConeBeam and (coarse := coarser(y, physics, noise)):
        binned, ct, factor = coarse
        if trial := trial_of(binned, ct, factor * noise, rival):
            yield replace(trial, coarseness=factor)
    if trial := trial_of(y, physics, noise, rival):
        yield trial


def trial_of(y: Tensor, physics: LinearPhysics, noise: float, rival: bool = False) -> Trial | None:
    """None if the scan has too few measurements to spare any. `rival`: TV meets a model."""
    # By the exact type, since a subclass may have another A.
    if type(physics) is CartesianMRI:
        return _by_samples(*_part(y, physics), noise)
    if type(physics) is NonCartesianMRI:
        return _by_spokes(y, physics, noise)
    if type(physics) is not ConeBeam:
        return _by_mask(y, physics)
    if physics.geometry.views < 4:
        return None
    views = HeldOutViews(y, physics)

    def score(x: Tensor) -> Score:
        plain, sharp, change = views.errors(x)
        error = min(sharp, math.hypot(_CHANCE * plain, _UNSHARPENED[rival] * change))
        return Score(error, blur=2 * change)

    return Trial(views.y, views.ct, score)


def _some(count: int) -> np.ndarray:
    """True for evenly spread items: at least one, unless there are fewer than four."""
    left, chosen = max(1, count // _EVERY), np.zeros(count, bool)
    chosen[((np.arange(left) + 0.5) * count / left).astype(int)[: left * (count > 3)]] = True
    return chosen


def _relative(residual: Tensor, y: Tensor, weights: Tensor) -> float:
    error, signal = (float((each.double().square() * weights).sum()) for each in (residual, y))
    return math.sqrt(error / (signal or 1)) if error >= 0 else math.inf


def _recorrupted(
    y: Tensor, mri: LinearPhysics, left: Tensor, areas: Tensor, whole: float, noise: float
) -> tuple[Tensor, Callable[[Tensor], Score]]:
    """Noisier k-space to reconstruct from, and a judge that also counts what was kept.

    With white noise n as strong as the scan's, y + α n and y − n/α have independent noise (Pang et
    al., 2021). Each sample covers its share in `areas` of a k-space of `whole` cells, and those
    `left` out stand for the cells that no sample covers.
    """
    left, areas = left.to(y.device), areas.to(y.device)
    draw = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y.device)
    draw *= noise * (~left & (areas > 0))
    unsampled = max(0, whole - float(areas.sum())) / float(areas[left].sum())
    # Without noise, what is left on the kept samples is the maps' error, and fitting it is no gain.
    counts = unsampled < 1 or noise > _NEGLIGIBLE * float(y[..., left].square().mean().sqrt())
    weights, independent = areas * torch.where(left, unsampled, float(counts)), y - draw / _ADDED

    def score(x: Tensor) -> Score:
        residual = mri.A(x) - independent
        return Score(_relative(residual, y, areas * left), x, mri.A_adjoint(residual * weights))

    return y + _ADDED * draw, score


def _part(y: Tensor, mri: CartesianMRI) -> tuple[Tensor, CartesianMRI]:
    """Some of the slices, or else a band across lines that were read out in full."""
    mask, maps, shape = mri.mask, mri.coil_maps, mri.volume_shape
    sizes = {0: min(shape[0] // 3, 24)} if shape[0] >= 18 else {}
    sizes |= {a: 3 * shape[a] // 8 for a in (1, 2) if mask.all(a - 1).equal(mask.any(a - 1))}
    for axis, size in sizes.items():
        if size * math.prod(shape) / shape[axis] < _LEAST_VOXELS:
            continue
        # Off the object's middle, so that the part has its share of the edge and of the air.
        energy = torch.linalg.vector_norm(mri.rss(y)[0, 0].movedim(axis, 0), dim=(1, 2)).square()
        sums = (energy - energy.min()).cumsum(0)
        first = int((sums < 0.3 * sums[-1]).sum()) - size // 2
        cut = axis - 3, min(max(first, 0), shape[axis] - size), size
        if not axis:
            return y.narrow(*cut), CartesianMRI(mask, maps.narrow(*cut))
        band = to_channels(fft2c(ifft2c(to_complex(y)).narrow(*cut)))
        return band, CartesianMRI(mask.narrow(*cut), maps.narrow(*cut))
    return y, mri


def _by_samples(y: Tensor, mri: CartesianMRI, noise: float) -> Trial | None:
    """Whole lines if the scan has lines. The centre, which the maps were made from, stays."""
    mask = mri.mask.numpy()
    offsets, lines = centred_grid(mask.shape), [mask.any(axis, keepdims=True) for axis in (1, 0)]
    units, distance, gaps = np.arange(mask.size).reshape(mask.shape), np.hypot(*offsets), ~mask
    if (mask == lines[0] & lines[1]).all():
        axis = int(np.argmin([each.mean() for each in lines]))
        units, distance = offsets[axis], abs(offsets[axis])
        gaps = np.broadcast_to(~lines[axis], mask.shape)
    outer = distance >= distance[gaps].min(initial=max(2, min(mask.shape) // 8))
    candidates, first = np.unique(units[mask & outer], return_index=True)
    by_distance = candidates[distance[mask & outer][first].argsort(kind="stable")]
    left = torch.from_numpy(mask & np.isin(units, by_distance[_some(len(candidates))]))
    if not left.any():
        return None
    noisier, score = _recorrupted(y, mri, left, mri.mask.float(), mask.size, noise)
    kept = mri.mask & ~left
    return Trial(noisier * kept.to(y.device), CartesianMRI(kept, mri.coil_maps), score)


def _by_spokes(y: Tensor, mri: NonCartesianMRI, noise: float) -> Trial | None:
    """Runs of samples as long as a spoke, since a lone sample follows from its neighbours."""
    points, run = mri.trajectory, 2 * max(mri.volume_shape)
    left = torch.from_numpy(_some(math.ceil(len(points) / run)).repeat(run)[: len(points)])
    left &= points.norm(dim=1) > min(mri.volume_shape[-2:]) / 16
    if not left.any():
        return None
    ball = math.prod(mri.volume_shape[-points.shape[1] :]) * math.pi / (2 * points.shape[1])
    noisier, score = _recorrupted(y, mri, left, mri.ramp(torch.ones(len(points))), ball, noise)
    return Trial(noisier[..., ~left], NonCartesianMRI(points[~left], mri.coil_maps), score)


def _by_mask(y: Tensor, physics: LinearPhysics) -> Trial:
    """Any other operator loses random measurements."""
    kept = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)).to(y.device) > 1 / _EVERY
    masked = LinearPhysics(
        A=lambda x, **_: physics.A(x) * kept, A_adjoint=lambda v, **_: physics.A_adjoint(v * kept)
    )
    return Trial(
        y * kept, masked, lambda x: Score(_relative((physics.A(x) - y).abs(), y.abs(), ~kept))
    )

"""Two ways to minimise E‖AᵀA x − H x‖² over m and λ (equation 17)."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from unrollkit.core.approximation.normal import Factor, NormalApproximation, apply_factors
from unrollkit.core.approximation.probes import Batches, Prober
from unrollkit.operators.circulant import convolve
from unrollkit.operators.fourier import to_channels, to_complex

_MOST_SWEEPS = 40
# Sweeps end when the squared error falls by less than this share, or is below _EXACT.
_LEAST_GAIN = 0.01
_EXACT = 1e-7


class Parameters:
    """m and λ of every factor during a fit. At first H = 0, and the later factors are I.

    :param modulation: the first factor's m, (channels, nz, ny, nx); complex if two-sided.
    :param size: the last two or three sides of the volume, along which λ varies.
    """

    def __init__(self, modulation: Tensor, size: Sequence[int], factors: int) -> None:
        self.size = tuple(size)
        self.two_sided = modulation.is_complex()
        depth, rows, columns = (1, *size)[-3:]
        layout = (len(modulation), depth, rows, columns if self.two_sided else columns // 2 + 1)
        self.modulations = [modulation] + [torch.ones_like(modulation) for _ in range(1, factors)]
        self.spectra = [
            torch.full(layout, float(index > 0), device=modulation.device)
            for index in range(factors)
        ]

    def __call__(self, x: Tensor) -> Tensor:
        return apply_factors(x, self._factors(), symmetric=False)

    def symmetric_part(self, x: Tensor) -> Tensor:
        """½(H + Hᵀ) x, on real channels."""
        if self.two_sided:
            return to_channels(apply_factors(to_complex(x), self._factors(), symmetric=True))
        return apply_factors(x, self._factors(), symmetric=True)

    def _factors(self) -> list[Factor]:
        circulants = (partial(convolve, spectrum=s, size=self.size) for s in self.spectra)
        return list(zip(self.modulations, circulants, strict=True))

    @torch.no_grad()
    def approximation(self, gain: float, symmetric: bool, filtered: bool) -> NormalApproximation:
        """gain · H."""
        inverse = torch.fft.ifftn if self.two_sided else torch.fft.irfftn
        kernels = inverse(torch.stack(self.spectra), s=self.size).contiguous()
        kernels[0] *= gain
        modulations = torch.stack(self.modulations).numpy(force=True)
        return NormalApproximation(modulations, kernels.numpy(force=True), symmetric, filtered)


def alternate(model: Parameters, probes: Batches, count: int) -> None:
    """Update λ and m in turn, on the same `count` probes, until the error stops falling."""
    # By chance some voxels hold twice the mean energy of a few probes. Full steps would swing
    # their m ever further out, and a single such voxel sets the norm of H.
    damping = 1 / (1 + 2 / count**0.5)
    previous = float("inf")
    for _ in range(_MOST_SWEEPS):
        for spectrum, modulation in zip(model.spectra, model.modulations, strict=True):
            _update(model, spectrum, probes)
            error = _update(model, modulation, probes, damping)
        if error < _EXACT or error > (1 - _LEAST_GAIN) * previous:
            return
        previous = error


def adam(model: Parameters, prober: Prober, steps: int, batch_size: int, lr: float) -> None:
    """The paper's recipe: Adam at a fixed rate, on fresh probes at every step.

    λ starts at its estimate from the first batch. It spans orders of magnitude in CT, which
    steps of size `lr` would take long to cover.
    """
    pair = prober.pair(0, batch_size)
    _update(model, model.spectra[0], [lambda: pair])
    blocks = [block.requires_grad_() for block in model.spectra + model.modulations]
    optimiser = torch.optim.Adam(blocks, lr=lr)
    for step in range(steps):
        x, response = prober.pair(step, batch_size) if step else pair
        residual = model(x) - response
        optimiser.zero_grad()
        _inner(residual, residual).backward()
        optimiser.step()


def _update(model: Parameters, block: Tensor, probes: Batches, damping: float = 1) -> float:
    """Move one λ or m to its least-squares value, and return the mean squared error before.

    H is linear in the block, and white probes weigh all its entries alike: the Hessian is a
    multiple of I in expectation. So the minimum lies along the gradient g, at the distance
    ⟨g, d⟩ / ‖J d‖² for the direction d. Where that holds only roughly (several factors, the
    two-sided m) this is a Gauss-Newton line search.
    """
    descent, error, values = torch.zeros_like(block), 0.0, 0
    block.requires_grad_()
    for x, response in (batch() for batch in probes):
        estimate = model(x)
        residual = response - estimate.detach()
        descent += torch.autograd.grad(estimate, block, residual)[0]
        error += float(_inner(residual, residual))
        values += x.numel()
    block.requires_grad_(False)

    direction = descent.clone()
    if not model.two_sided and any(block is spectrum for spectrum in model.spectra):
        # The other entries of a half spectrum stand for two frequencies each.
        direction[..., 1 : (model.size[-1] + 1) // 2] /= 2
    length = float(_inner(direction, direction) / direction.numel()) ** 0.5
    if length > 0:
        direction /= length
        curvature = values * _curvature(model, block, direction, probes)
        block += damping * float(_inner(descent, direction)) / curvature * direction
    return error / values


def _curvature(model: Parameters, block: Tensor, direction: Tensor, probes: Batches) -> float:
    """The mean of |J d|², from an eighth of the probes.

    H is at most quadratic in a block, so the central difference is its derivative.
    """
    centre, total, values = block.clone(), 0.0, 0
    for batch in probes[::8]:
        x = batch()[0]
        torch.add(centre, direction, out=block)
        change = model(x)
        torch.sub(centre, direction, out=block)
        change -= model(x)
        total += float(_inner(change, change)) / 4
        values += x.numel()
    block.copy_(centre)
    return total / values


def _inner(a: Tensor, b: Tensor) -> Tensor:
    if a.is_complex():
        a, b = torch.view_as_real(a), torch.view_as_real(b)
    return (a * b).sum()

"""H ≈ AᵀA as a product of diagonal and circulant matrices (sections 4.2 and 4.3 of the paper)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from unrollkit.files import read_json, write_json
from unrollkit.operators.arrays import Operator, as_tensor, check_batch
from unrollkit.operators.box import Box, as_shape
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.fourier import at_least_fp32, to_channels, to_complex
from unrollkit.operators.kept import on_device

Factor = tuple[Tensor, Operator]


def apply_factors(x: Tensor, factors: Sequence[Factor], symmetric: bool) -> Tensor:
    """H x, or ½(H + Hᵀ) x, for the product H of the factors (m, C): the last acts first.

    With a real x a factor is diag(m) C; with a complex x it is diag(m)ᴴ C diag(m).
    """
    two_sided = x.is_complex()
    result = x
    for m, circulant in reversed(factors):
        result = m.conj() * circulant(m * result) if two_sided else m * circulant(result)
    if not symmetric or (two_sided and len(factors) == 1):
        return result
    for m, circulant in factors:
        x = m.conj() * circulant(m * x) if two_sided else circulant(m * x)
    return (result + x) / 2


class NormalApproximation:
    """H = Π diag(m) F⁻¹ diag(λ) F on (B, channels, nz, ny, nx): equation 16, from `uk.fit_normal`.

    λ is real, as the spectrum of a normal operator is. Each channel has its own m and λ, except
    in the two-sided form diag(m)ᴴ F⁻¹ diag(λ) F diag(m), where two channels are one complex
    image. It computes on the device of its input.
    """

    def __init__(
        self,
        modulations: np.ndarray,
        kernels: np.ndarray,
        symmetric: bool,
        filtered: bool | None = None,
    ) -> None:
        """Hold the arrays of a fit.

        Args:
            modulations: m of each factor, (factors, channels, nz, ny, nx); complex, with one
                channel, for the two-sided form.
            kernels: F⁻¹λ in the same layout, with nz = 1 if λ is constant along that axis.
            symmetric: apply ½(H + Hᵀ).
            filtered: whether it stands for AᵀWA, if that is known.
        """
        self._modulations, self._kernels = modulations, kernels
        self._circulants = [Circulant(kernel) for kernel in kernels]
        self.symmetric, self.filtered = symmetric, filtered
        self.factors = len(modulations)
        self.two_sided = np.iscomplexobj(modulations)
        self.volume_shape = as_shape(modulations.shape[2:], "The approximation's volume")
        self.channels = 2 if self.two_sided else modulations.shape[1]
        self.shape = (self.channels, *self.volume_shape)

    def __call__(self, x: Tensor) -> Tensor:
        check_batch(x, self.shape, "The input of H")
        m = on_device(self._modulations, "m", self._modulations.view, x.device)
        factors = list(zip(m, self._circulants, strict=True))
        if self.two_sided:
            return to_channels(apply_factors(to_complex(x), factors, self.symmetric))
        return apply_factors(at_least_fp32(x), factors, self.symmetric)

    def __reduce__(self) -> tuple[type, tuple]:
        """On a box, only the box's part of the kernels goes along."""
        kernels = np.stack([each.cut(self.volume_shape) for each in self._circulants])
        return type(self), (self._modulations, kernels, self.symmetric, self.filtered)

    def restrict(self, box: Box) -> Operator:
        """S H Sᵀ on patches (B, channels, *box.shape), as in equations 19 and 20.

        One factor reads m on the box alone and takes FFTs of at most twice its sides. In a
        product, one factor spreads the patch over the volume and the next brings it back, so
        several factors are evaluated on the whole volume, and cost as much.
        """
        box.check_inside(self.volume_shape)
        if self.factors > 1:
            return partial(self._apply_padded, box)
        part = NormalApproximation(box.crop(self._modulations), self._kernels, self.symmetric)
        part._circulants = self._circulants  # They keep their spectra.
        return part

    @property
    def modulation(self) -> Tensor:
        """m of the first factor and channel, (nz, ny, nx); complex in the two-sided form."""
        return as_tensor(self._modulations[0, 0])

    @property
    def spectrum(self) -> Tensor:
        """λ of the first factor and channel, (nz, ny, nx), with DC at index n // 2."""
        centred = scipy.fft.fftshift(scipy.fft.fftn(self._kernels[0, 0]).real)
        return as_tensor(centred).expand(self.volume_shape)

    def save(self, folder: Path) -> None:
        """Into an entry of the cache, which is never seen half-written."""
        np.save(folder / "modulations.npy", self._modulations)
        np.save(folder / "kernels.npy", self._kernels)
        options = {"symmetric": self.symmetric, "filtered": self.filtered}
        write_json(folder / "approximation.json", options)

    @classmethod
    def load(cls, folder: Path) -> NormalApproximation:
        """Memory-map a saved approximation, so that a box reads only its own part."""
        modulations, kernels = (
            np.asarray(np.load(folder / name, mmap_mode="r"))
            for name in ("modulations.npy", "kernels.npy")
        )
        options = read_json(folder / "approximation.json")
        return cls(modulations, kernels, options["symmetric"], options.get("filtered"))

    def _apply_padded(self, box: Box, patch: Tensor) -> Tensor:
        check_batch(patch, (self.channels, *box.shape), "The input of H")
        return box.crop(self(box.embed(patch, self.volume_shape)))


@torch.no_grad()
def relative_error(approximation: Operator, normal: Operator, x: Tensor) -> float:
    """‖H x − AᵀA x‖ / ‖AᵀA x‖."""
    exact = normal(x)
    return float((approximation(x) - exact).square().sum().sqrt() / exact.square().sum().sqrt())

"""Multi-coil Cartesian MRI, and its exact restriction to a box."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.operators.arrays import Operator, as_array, as_tensor, check_batch
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.fourier import fft2c, ifft2c, to_channels, to_complex
from unrollkit.operators.kept import on_device
from unrollkit.operators.mri.masks import as_mask
from unrollkit.operators.mri.sense import (
    CPU_GROUP_VOXELS,
    MultiCoil,
    coil_normal,
)


class CartesianMRI(MultiCoil):
    """y_c = M F (s_c x) for each coil c: (B, 2, nx, ny, nz) -> (B, 2, coils, nx, ny, nz).

    F is the centred orthonormal FFT over the last two axes; the first is already image space.
    The two channels are the real and imaginary parts, and k-space has the unit of the image times
    the maps. It is a deepinv `LinearPhysics`, and computes on the device of its input. The maps
    stay on a GPU if they take at most 2 GiB and an eighth of it, and are otherwise sent a few
    coils at a time. `update(mask=..., coil_maps=...)` replaces either, and so does a keyword of
    that name in a call.

    Args:
        mask: (ny, nz), true or 1 where k-space is sampled, with DC at index n // 2.
        coil_maps: (coils, nx, ny, nz), complex; may be memory-mapped.

    Examples:
        >>> maps = torch.ones(4, 8, 32, 24, dtype=torch.cfloat)
        >>> mri = CartesianMRI(torch.rand(32, 24) < 0.3, maps)
        >>> mri.A(torch.ones(1, 2, 8, 32, 24)).shape
        torch.Size([1, 2, 4, 8, 32, 24])
    """

    _modality, _updatable = "mri", ("mask", "coil_maps")

    def __init__(self, mask: Tensor | np.ndarray, coil_maps: Tensor | np.ndarray) -> None:
        super().__init__()
        self._set_maps(coil_maps)
        self._set(mask)

    def _set(self, mask: Any = None, coil_maps: Any = None) -> None:  # type: ignore[override]
        plane = np.shape(self._maps if coil_maps is None else coil_maps)[-2:]
        values = self._sampling if mask is None else as_array(mask)
        if values.ndim > 2:  # As deepinv's generators give it, with a batch and two channels.
            first, *others = values.reshape(-1, *values.shape[-2:])
            values = first if all(np.array_equal(first, other) for other in others) else values
        checked = as_mask(values, plane)
        if coil_maps is not None:
            self._set_maps(coil_maps)
        self._sampling, self._kspace_shape = checked, (2, *self._maps.shape)
        # Circulants commute with the shifts of the centred FFT, so Fᴴ M F needs none.
        self._kernel = Circulant(np.fft.ifft2(np.fft.ifftshift(checked))[None])

    def _transforms(self, device: torch.device) -> tuple[Operator, Operator]:
        mask = on_device(self._sampling, "mask", self._sampling.view, device)
        return lambda x: to_channels(fft2c(x) * mask), lambda y: ifft2c(to_complex(y) * mask)

    def _point_spread(self, weighted: bool) -> Circulant:
        return self._kernel

    @property
    def mask(self) -> Tensor:
        """(ny, nz), boolean, on the CPU."""
        return as_tensor(self._sampling)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        if not x.is_cpu or x.shape[-3:].numel() <= 4 * CPU_GROUP_VOXELS:
            return coil_normal(x, self._maps, self._kernel)
        # Slices are independent, and a few of them stay in the cache for all the coils.
        check_batch(x, (2, *self.volume_shape), "The image")
        step = max(1, CPU_GROUP_VOXELS // self._sampling.size)
        cuts = (slice(first, first + step) for first in range(0, x.shape[2], step))
        parts = [coil_normal(x[:, :, cut], self._maps[:, cut], self._kernel) for cut in cuts]
        return torch.cat(parts, 2)

    def rss(self, y: Tensor) -> Tensor:
        """The root sum of squares of the zero-filled coil images: (B, 1, nx, ny, nz)."""
        check_batch(y, self._kspace_shape, "The k-space")
        _, zero_filled = self._transforms(y.device)
        parts = (zero_filled(coil).abs().square() for coil in y.unbind(2))
        return sum(parts, next(parts)).sqrt()[:, None]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"mask": self._sampling, "coil_maps": self._maps}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> CartesianMRI:
        return cls(arrays["mask"], arrays["coil_maps"])

"""What both MRI operators do with their coil maps."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator, as_array, as_tensor, check_batch
from unrollkit.operators.base import Physics
from unrollkit.operators.box import Box, as_shape
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.fourier import to_channels, to_complex
from unrollkit.operators.kept import can_keep, on_device
from unrollkit.operators.restrict import Restriction

# Coils go through the FFT in groups of about this many voxels: small groups stay in a CPU's
# cache, and a GPU needs larger ones to be kept busy.
CPU_GROUP_VOXELS = 2**16
_GPU_GROUP_VOXELS = 2**24


class MultiCoil(Physics):
    """An operator that samples the k-space of each coil's image, s_c x."""

    channels = 2
    #: Whether its images are complex, and its slices sampled alike. They set a fit's defaults.
    _complex = _by_slice = True
    #: The mask or the trajectory, and the shape of one scan's measurements.
    _sampling: np.ndarray
    _kspace_shape: tuple[int, ...]

    def _transforms(self, device: torch.device) -> tuple[Operator, Operator]:
        """From complex coil images to their samples as real channels, and the adjoint."""
        raise NotImplementedError

    def _point_spread(self, weighted: bool) -> Circulant:
        """AᴴA, or AᴴWA, for one coil whose map is 1."""
        raise NotImplementedError

    def _set_maps(self, coil_maps: Tensor | np.ndarray) -> None:
        maps = as_array(coil_maps)
        maps = maps[0] if maps.ndim == 5 and len(maps) == 1 else maps  # deepinv's batch of one.
        if maps.ndim != 4 or not len(maps):
            raise UnrollkitError(f"coil_maps must be (coils, nx, ny, nz), got shape {maps.shape}")
        # A view, so that a GPU's copy belongs to this operator and not to the caller's array.
        self._maps = (maps if min(maps.strides) >= 0 else maps.copy()).astype("c8", copy=False)[:]
        self.volume_shape = as_shape(maps.shape[1:], "The volume of coil_maps")

    @property
    def coil_maps(self) -> Tensor:
        """(coils, *volume_shape), complex, on the CPU."""
        return as_tensor(self._maps)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        """A x: the k-space of each coil."""
        self.update_parameters(**kwargs)
        check_batch(x, (2, *self.volume_shape), "The image")
        image, (sample, _) = to_complex(x)[:, None], self._transforms(x.device)
        y = image.real.new_empty((len(x), *self._kspace_shape))
        for coils, maps in coil_groups(self._maps, x):
            y[:, :, coils] = sample(maps * image)
        return y

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        """Aᴴ y."""
        self.update_parameters(**kwargs)
        check_batch(y, self._kspace_shape, "The k-space")
        _, adjoint = self._transforms(y.device)
        parts = (
            (maps.conj() * adjoint(y[:, :, coils])).sum(1)
            for coils, maps in coil_groups(self._maps, y)
        )
        return to_channels(sum(parts, next(parts)))

    def restrict(self, box: Box) -> Restriction:
        """A Sᵀ, whose normal operators take plain FFTs of at most twice the box along each axis."""
        return BoxOfCoils(self, box)

    def fingerprint(self) -> str:
        """A digest of the sampling and the maps."""
        digest = hashlib.sha256(f"{self._kspace_shape} {self._maps.shape}".encode())
        for array in (self._sampling, *self._maps):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


class BoxOfCoils(Restriction):
    """A Sᵀ, whose normal operator reads the maps on the box alone."""

    def __init__(self, mri: MultiCoil, box: Box) -> None:
        super().__init__(mri, box, mri.volume_shape)
        self._maps = mri._maps, box.crop(mri._maps)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self.filtered_normal(x, weighted=False)

    def filtered_normal(self, x: Tensor, weighted: bool = True) -> Tensor:
        if self._maps[0] is not self.physics._maps:  # They have been updated.
            self._maps = self.physics._maps, self.box.crop(self.physics._maps)
        return coil_normal(x, self._maps[1], self.physics._point_spread(weighted))


def coil_normal(x: Tensor, maps: np.ndarray, point_spread: Circulant) -> Tensor:
    """Σ_c conj(s_c) (point_spread ∗ (s_c x)), on the voxels that `maps` covers."""
    check_batch(x, (2, *maps.shape[1:]), "The image")
    image = to_complex(x)[:, None]
    parts = ((s.conj() * point_spread(s * image)).sum(1) for _, s in coil_groups(maps, x))
    return to_channels(sum(parts, next(parts)))


def coil_groups(maps: np.ndarray, batch: Tensor) -> Iterator[tuple[slice, Tensor]]:
    voxels = CPU_GROUP_VOXELS if batch.device == torch.device("cpu") else _GPU_GROUP_VOXELS
    step = max(1, voxels // (len(batch) * maps[0].size))
    whole = (
        on_device(maps, "maps", maps.view, batch.device) if can_keep(maps, batch.device) else None
    )
    for start in range(0, len(maps), step):
        coils = slice(start, start + step)
        yield coils, as_tensor(maps[coils], batch.device) if whole is None else whole[coils]

"""What both MRI operators do with their coil maps."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import as_array, as_tensor, check_batch
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.fourier import to_channels, to_complex
from unrollkit.operators.kept import can_keep, on_device

# Coils go through the FFT in groups of about this many voxels: small groups stay in a CPU's
# cache, and a GPU needs larger ones to be kept busy.
_CPU_GROUP_VOXELS = 2**16
_GPU_GROUP_VOXELS = 2**24


def as_maps(coil_maps: Tensor | np.ndarray) -> np.ndarray:
    maps = as_array(coil_maps)
    if maps.ndim != 4 or not len(maps):
        raise UnrollkitError(f"coil_maps must be (coils, nx, ny, nz), got shape {maps.shape}")
    return (maps if min(maps.strides) >= 0 else maps.copy()).astype("c8", copy=False)


def coil_normal(x: Tensor, maps: np.ndarray, point_spread: Circulant) -> Tensor:
    """Σ_c conj(s_c) (point_spread ∗ (s_c x)), on the voxels that `maps` covers."""
    check_batch(x, (2, *maps.shape[1:]), "The image")
    image = to_complex(x)[:, None]
    parts = ((s.conj() * point_spread(s * image)).sum(1) for _, s in coil_groups(maps, x))
    return to_channels(sum(parts, next(parts)))


def coil_groups(maps: np.ndarray, batch: Tensor) -> Iterator[tuple[slice, Tensor]]:
    voxels = _CPU_GROUP_VOXELS if batch.device == torch.device("cpu") else _GPU_GROUP_VOXELS
    step = max(1, voxels // (len(batch) * maps[0].size))
    whole = (
        on_device(maps, "maps", maps.view, batch.device) if can_keep(maps, batch.device) else None
    )
    for start in range(0, len(maps), step):
        coils = slice(start, start + step)
        yield coils, as_tensor(maps[coils], batch.device) if whole is None else whole[coils]
